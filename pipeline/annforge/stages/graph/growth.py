"""Adds rows to a stored graph. Each old row goes to one shard, and each new row to a few.

An old row's list is never searched or pruned again. New edges take its free slots, and the best of
them its last quarter. Its pinned edges stay, so all that was reachable still is.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import starmap

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import (
    KEEP_SELF_LOOPS,
    NO_KEY,
    TIER_SHIFT,
    Array,
    Host,
    QuantizedVectors,
    ScalarQuantizer,
    ceil_div,
)
from ...runtime.plan import Plan, Stage
from ...storage.arrays import Arrays
from ...storage.blocks import Blocks
from ...storage.scratch import Slice
from ..first_pass import first_pass, load_sample
from ..job import Job
from ..precision import choose_quantizer, quantizer_arrays, quantizer_from
from .attach import Part, attach
from .effort import Effort
from .plan import degrees, point_bytes, working_bytes
from .regions import Regions, assign, leader_count, most_copies
from .survey import placed, sample_rows, shard_count
from .tasks import (
    Stored,
    edges_and_pins,
    read_points,
    row_shuffle,
    row_spans,
    save_edges,
    saved_edges,
    shard_capacity,
    shard_notes,
    write_graph,
)

_MOST_GROWTH = 0.25  # beyond this, a fresh build is about as quick, and better


def worth_growing(old_rows: int, rows: int) -> bool:
    return rows - old_rows <= _MOST_GROWTH * old_rows


@dataclass(frozen=True)
class Growth:
    job: Job  # its source is all the rows, and the first of them are in the old graph
    old: Arrays
    effort: Effort
    fill: bool  # new rows get as many edges as they can hold

    def plan(self, store: bool) -> Plan:
        job, effort, spans = self.job, self.effort, row_spans(self.job)
        point = point_bytes(job.dim, job.source.dtype, job.metric)
        working, held = working_bytes(job.blocks.size, job.dim), min(job.rows, shard_capacity(job))
        new = min(held, job.rows - self._old_rows)
        linking = held * (2 * point + 8 * effort.degree + 64) + new * (2048 + 160 * effort.degree)
        assigning = spans.size * (3 * point + 8 * effort.degree + 64 * effort.fanout) + working
        shards, sampled = shard_count(job), sample_rows(job, effort)
        sent = job.rows * (point + 4 * effort.degree)
        merging = spans.size * (effort.degree + 7) * 40
        sending = Stage("assign", self._assign, len(spans), assigning, scratch_bytes=sent)
        return [
            first_pass(job, sampled, store, keep_sample=True),
            Stage("survey", self._survey, 1, sampled * (20 * job.dim + 16 * effort.fanout)),
            *([sending] if shards > 1 else []),
            Stage("link", self._link, shards, linking + working),
            Stage("merge", self._merge, len(spans), merging, summarize=degrees),
        ]

    @property
    def _old_rows(self) -> int:
        return self.old.blocks.rows

    def _survey(self, _: int) -> None:
        """Leaders are old rows, so a new row's home shard always has some."""
        kernels, job, (ids, rows) = active_kernels(), self.job, load_sample(self.job)
        vectors, shards = placed(kernels, kernels.put(rows), job.metric), shard_count(job)
        quantizer, old = choose_quantizer(kernels, vectors), np.flatnonzero(ids < self._old_rows)
        points = kernels.scalar_quantize(vectors, quantizer)
        chosen = old[: leader_count(job.rows, shards, self.effort)].astype(np.int32)
        leaders = kernels.take(points, kernels.put(chosen))
        regions = Regions.of_sample(kernels, points, leaders, shards, 1, job.rng("regions"))
        regions.save(kernels, job)
        job.scratch.save("survey", **quantizer_arrays(quantizer))

    def _assign(self, span: int) -> None:
        kernels, job, (start, stop) = active_kernels(), self.job, row_spans(self.job)[span]
        saved, count = job.scratch.load("survey"), shard_count(job)
        leaders, shard_of, router = regions = Regions.load(kernels, job)
        border = int(np.clip(self._old_rows, start, stop))
        for name, first, last in (("old", start, border), ("new", border, stop)):
            if first == last:
                row_shuffle(job, name).write_sorted(span, np.zeros(count, np.int64))
                continue
            rows = self._rows(kernels, quantizer_from(saved), first, last)
            points = QuantizedVectors(rows["points"], job.dim)
            if name == "old":
                shards = shard_of[router.nearest_points(kernels, points, leaders, 1)]
            else:
                shards, _ = assign(kernels, points, regions, self.effort.fanout, most_copies(count))
            groups = kernels.group_by_label(rows["ids"] - first, shards, count)
            sent = {key: kernels.get(values[groups.members]) for key, values in rows.items()}
            owners = np.repeat(np.arange(count), groups.sizes)
            sent["home"] = kernels.get(shards[groups.members])[:, 0] == owners
            row_shuffle(job, name).write_sorted(span, groups.sizes, **sent)

    def _rows(
        self, kernels: Kernels, quantizer: ScalarQuantizer, start: int, stop: int
    ) -> dict[str, Array]:
        points, norms = read_points(kernels, self.job, quantizer, start, stop)
        rows = {"ids": kernels.xp.arange(start, stop, dtype=np.int32), "points": points.values}
        if start < self._old_rows:
            stop = min(stop, self._old_rows)
            rows["graph"] = kernels.put(self.old.read("graph", start, stop).view(np.int32))
            rows["pins"] = kernels.put(self.old.read("pinned", start, stop).reshape(-1))
        return rows if norms is None else {**rows, "norms": norms}

    def _link(self, shard: int) -> None:
        kernels, job, count = active_kernels(), self.job, 0
        quantizer, rng = quantizer_from(job.scratch.load("survey")), job.rng("link", shard)
        if job.rows == self._old_rows:
            parts: Iterator[Part] = iter([])
        elif shard_count(job) == 1:
            rows = self._rows(kernels, quantizer, 0, job.rows)
            home = kernels.xp.ones(job.rows - self._old_rows, bool)
            parts = iter([_part(job, rows, rows["graph"], home)])
        else:
            parts = starmap(partial(self._gathered, kernels), self._pieces(shard))
        for count, part in enumerate(parts, 1):
            made = attach(kernels, part, quantizer.scale, self.effort, self.fill, rng)
            new = part.ids[len(part.graph) :]
            piece = f"{shard}-{count - 1}"
            save_edges(job, f"edges-{piece}", kernels.get(new), kernels.get(made.lists))
            save_edges(job, f"offers-{piece}", kernels.get(made.sources), kernels.get(made.offers))
        job.scratch.save(f"roots-{shard}", pieces=count)

    def _pieces(self, shard: int) -> list[tuple[list[Slice], list[Slice]]]:
        """A shard that outgrows its memory has both its old and its new rows shared out."""
        job = self.job

        def cut(name: str, most: int) -> list[list[Slice]]:
            return row_shuffle(job, name).batches(shard, most)

        old, new = (
            sum(b - a for piece in cut(name, job.rows) for _, a, b in piece)
            for name in ("old", "new")
        )
        if not (old and new):
            return []
        news = cut("new", ceil_div(new, min(old, ceil_div(old + new, shard_capacity(job)))))
        olds = cut("old", min(shard_capacity(job), old // len(news)))
        return list(zip(olds, news, strict=False))

    def _gathered(self, kernels: Kernels, old: list[Slice], new: list[Slice]) -> Part:
        job, xp = self.job, kernels.xp
        saved = job.scratch.gather(old + new, "ids", "points", "norms")
        saved |= job.scratch.gather(old, "graph", "pins") | job.scratch.gather(new, "home")
        rows = {key: kernels.put(saved.pop(key)) for key in list(saved)}
        graph = rows["graph"]
        held = rows["ids"][: len(graph)]
        for start, stop in Blocks(len(graph), 2**14):
            places = xp.minimum(xp.searchsorted(held, graph[start:stop]), len(held) - 1)
            graph[start:stop] = xp.where(held[places] == graph[start:stop], places, -1)
        return _part(job, rows, graph, rows["home"])

    def _merge(self, span: int) -> Stored:
        kernels, job, (start, stop) = active_kernels(), self.job, row_spans(self.job)[span]
        degree, kept = self.effort.degree, max(0, min(stop, self._old_rows) - start)
        graph = np.full((stop - start, degree), -1, np.int32)
        pins = np.zeros((stop - start, 1), np.uint16)
        if kept:
            graph[:kept] = self.old.read("graph", start, start + kept).view(np.int32)
            pins[:kept] = self.old.read("pinned", start, start + kept)
        notes = shard_notes(job)
        offers = [*saved_edges(job, notes, "edges", span), *saved_edges(job, notes, "offers", span)]
        if offers:
            touched = np.unique(np.concatenate([sources for sources, _ in offers]))
            lists = _as_keys(kernels, graph[touched], pins[touched])
            for sources, keys in offers:
                places = np.searchsorted(touched, sources).astype(np.int32)
                kernels.add_edges(lists, kernels.put(places), kernels.put(keys), KEEP_SELF_LOOPS)
            graph[touched], pins[touched] = edges_and_pins(kernels, lists, degree)
        return Stored.total(
            write_graph(
                job, first, graph[first - start : last - start], pins[first - start : last - start]
            )
            for first, last in job.blocks.cover(start, stop)
        )


def _part(job: Job, rows: dict[str, Array], graph: Array, home: Array) -> Part:
    return Part(
        rows["ids"],
        QuantizedVectors(rows["points"], job.dim),
        rows.get("norms"),
        graph,
        rows["pins"],
        home,
    )


def _as_keys(kernels: Kernels, graph: Host, pins: Host) -> Array:
    xp, ids, degree = kernels.xp, kernels.put(graph), graph.shape[1]
    slots = np.arange(degree, dtype=np.uint64)
    tiers = np.where(slots < degree * 3 // 4, 1, 2).astype(np.uint64)
    claims, pinned = kernels.put(tiers << TIER_SHIFT | slots << 32), kernels.put(slots < pins)
    keys = xp.where(pinned, np.uint64(0), claims) | ids.view(np.uint32)
    lists = kernels.empty_lists(len(graph), degree)
    lists[:, :degree] = xp.where(ids < 0, NO_KEY, keys)
    return lists
