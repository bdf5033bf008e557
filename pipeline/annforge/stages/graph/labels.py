"""A graph for searches that stay within one label, as in Filtered DiskANN's stitched index.

Each label's rows get a graph of their own, and a spanning tree from the label's entry point. A
row's list takes turns between its labels' graphs and a graph of all the rows, of half the degree.
A label that fits in one shard is linked whole. A larger one uses the shards of all the rows.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host, QuantizedVectors, ceil_div, ranks_within
from ...kernels.packed_edges import Edges, Tier
from ...runtime.gpu_share import holding_gpu
from ...runtime.plan import Plan, Stage
from ...storage.attributes import column_of
from ...storage.labels import ENTRIES, NAMES, SIZES, as_texts, distinct_labels, label_numbers
from ...storage.messages import Inbox
from ...storage.scratch import Arrays
from ...storage.shuffle import Shuffle
from ..job import Job
from ..shuffle import receiving, sending
from .repair.reachability import pin
from .shard import GLOBAL_SAMPLE_ROWS, GraphConfig, Roles, Shard
from .sharding.fresh import FreshBuild, Model, as_stored, write_graph
from .sharding.messages import NodeEdges, edge_messages, received_edges
from .sharding.partition import Partition
from .sharding.pipeline import (
    Degrees,
    point_bytes,
    read_points,
    row_messages,
    stored_source,
    working_bytes,
)
from .sharding.subgraph import reachable_subgraph

SLOTS_PER_LABEL = 8  # of a row's list, half of which its labels' trees share
MOST_LABELS = 2**16


class _OfAllRows(FreshBuild):
    def write(self, start: int, neighbours: Host, pinned: Host) -> None:
        self.job.scratch.save(f"unlabelled-{start}", neighbours=neighbours, pinned=pinned)


@dataclass(frozen=True)
class LabelledBuild:
    job: Job
    attribute: str
    degree: int
    config: Callable[[int, int], GraphConfig]  # for a degree, and so many rows

    def plan(self, store_vectors: bool = True) -> Plan:
        job, all_rows, spans = self.job, self._all_rows, len(self._all_rows.spans)
        point = point_bytes(job.dim, job.source.dtype, job.metric, job.quantized)
        working = working_bytes(job.blocks.size, job.dim)
        need = FreshBuild(job, self.config(self.degree, job.rows)).footprint(point)
        counting = Stage.on_host("count labels", self._count, len(job.spans), 512 * job.spans.size)
        numbering = Stage.on_host(
            "number labels", self._number, 1, 2**27, summarize=lambda one: one[0]
        )
        assign = Stage("assign labels", self._assign, spans, 2 * need.assign + working)
        link = Stage("link labels", self._link, all_rows.shards, need.subgraph + working)
        merge = Stage(
            "merge labels", self._merge, spans, need.merge + working, summarize=all_rows.statistics
        )
        return [
            counting,
            numbering,
            *all_rows.plan(store_vectors),
            sending(assign, self._rows),
            *receiving(sending(link, self._edges), self._rows),
            *receiving(merge, self._edges),
        ]

    @property
    def _all_rows(self) -> _OfAllRows:
        return _OfAllRows(self.job, self.config(self.degree // 2, self.job.rows))

    @property
    def _rows(self) -> Shuffle:
        job, build = self.job, self._all_rows
        nbytes = job.rows * (32 + point_bytes(job.dim, job.source.dtype, job.metric, job.quantized))
        return Shuffle(job.scratch, "labelled", len(build.spans), build.shards, nbytes)

    @property
    def _edges(self) -> Shuffle:
        build, nbytes = self._all_rows, 8 * self.degree * self.job.rows
        return Shuffle(self.job.scratch, "label_edges", build.shards, len(build.spans), nbytes)

    def _values(self, start: int, stop: int) -> tuple[Host, str]:
        column = column_of(self.attribute, self.job.attributes)
        return as_texts(self.job.arrays.read(column, start, stop)), self.job.attributes[
            self.attribute
        ]

    def _count(self, span: int) -> None:
        lists, places = distinct_labels(*self._values(*self.job.spans[span]))
        sizes, most = Counter[bytes](), max(lists, key=len)
        for labels, rows in zip(lists, np.bincount(places).tolist(), strict=True):
            sizes.update(dict.fromkeys(labels, rows))
        if len(most) * SLOTS_PER_LABEL > self.degree:
            raise InputError(
                f"a row has {len(most)} labels, and graph_degree {self.degree} has room for "
                f"{self.degree // SLOTS_PER_LABEL}; raise it to {len(most) * SLOTS_PER_LABEL}"
            )
        if odd := [name for name in sizes if not {*b"\t\n\r\0"}.isdisjoint(name)]:
            raise InputError(
                f"the label {odd[0].decode()!r} holds a tab, a line break or a NUL, which "
                "DiskANN's files cannot; change it"
            )
        found = {
            "names": np.array(list(sizes), "S"),
            "sizes": np.array(list(sizes.values()), np.int64),
        }
        self.job.scratch.save(f"labels-{span}", **found, most=[len(most)])

    def _number(self, _: int) -> dict[str, Any]:
        sizes, most = Counter[bytes](), 0
        for saved in self.job.scratch.load_each(
            (f"labels-{n}" for n in range(len(self.job.spans))), 2**20
        ):
            sizes.update(dict(zip(saved["names"].tolist(), saved["sizes"].tolist(), strict=True)))
            most = max(most, int(saved["most"][0]))
            if len(sizes) > MOST_LABELS:
                raise InputError(
                    f"{self.attribute} has over {MOST_LABELS:,} values; label by another"
                )
        if not sizes:
            raise InputError(f"no row has a value for {self.attribute}; label by another column")
        names = np.array(sorted(sizes), "S")
        self.job.arrays.put(NAMES, names.view(np.uint8).reshape(len(names), -1))
        self.job.arrays.put(SIZES, np.array([[sizes[name]] for name in names.tolist()]))
        self.job.scratch.save("most labels", most=[most])
        return {"labels": len(names), "most_labels": most}

    def _assign(self, span: int) -> None:
        """A row is sent once for each of its labels."""
        kernels, job, build = active_kernels(), stored_source(self.job), self._all_rows
        (start, stop), sizes = build.spans[span], job.arrays.read(SIZES)[:, 0]
        most = int(job.scratch.load("most labels")["most"][0])
        labels = label_numbers(*self._values(start, stop), job.arrays.read(NAMES), most)
        rows, places = np.nonzero(labels >= 0)
        if not len(rows):
            return
        counts, labels = (labels >= 0).sum(axis=1, dtype=np.int32)[rows], labels[rows, places]
        points, norms = read_points(kernels, job, job.load(Model).quantizer, start, stop)
        shards = np.zeros((len(rows), 1), np.int32)
        if build.shards > 1:
            shards = kernels.get(job.load(Partition).shards(kernels, points))[rows]
            is_whole, homes = (
                sizes[labels] <= job.shard_rows,
                np.argsort(np.argsort(-sizes, kind="stable")),
            )
            shards[is_whole] = -1
            shards[is_whole, 0] = homes[labels[is_whole]] % build.shards
        columns = {
            "ids": (start + rows).astype(np.int32),
            "labels": labels,
            "counts": counts,
            "shards": shards,
        }
        columns = {name: kernels.put(values) for name, values in columns.items()}
        chosen = kernels.put(rows.astype(np.int32))
        columns["points"] = kernels.take(points, chosen).values
        columns |= {} if norms is None else {"norms": norms[chosen]}
        self._rows.send(span, row_messages(kernels, columns, columns["shards"], build.shards))

    def _link(self, shard: int, inbox: Inbox) -> None:
        kernels, rng, roots = active_kernels(), self.job.rng("labels", shard), [(-1, -1)]
        for batch, saved in enumerate(_by_labels(inbox, self._all_rows.sizes.capacity)):
            order, parts = saved["labels"].argsort(kind="stable"), list[NodeEdges]()
            with holding_gpu():
                for rows in np.split(order, np.flatnonzero(np.diff(saved["labels"][order])) + 1):
                    if shard in saved["shards"][rows, 0]:
                        own = {name: kernels.put(each[rows]) for name, each in saved.items()}
                        edges, root = self._subgraph(kernels, shard, own, rng)
                        parts += edges
                        roots.append((int(saved["labels"][rows[0]]), root))
                messages = (
                    list(edge_messages(kernels, parts, self._all_rows.spans, np.uint32))
                    if parts
                    else []
                )
            if messages:
                self._edges.send(shard, messages, batch)
        self.job.scratch.save(f"label roots-{shard}", roots=np.array(roots)[1:])

    def _subgraph(
        self, kernels: Kernels, number: int, rows: dict[str, Array], rng: np.random.Generator
    ) -> tuple[list[NodeEdges], int]:
        ids, here = rows["ids"], rows["shards"] == number
        config, has_replicas = self.config(self.degree, len(ids)), not bool(here[:, 0].all())
        config = (
            config.in_shards(len(ids), self._all_rows.sizes.replicas) if has_replicas else config
        )
        sampled = kernels.put(rng.permutation(len(ids)) < GLOBAL_SAMPLE_ROWS)
        roles = Roles(here[:, 0].copy(), here.any(axis=1), sampled)
        points, scale = (
            QuantizedVectors(rows["points"], self.job.dim),
            self.job.load(Model).quantizer.scale,
        )
        shard = Shard.of(kernels, points, scale, rows.get("norms"), config, rng, roles)
        room = ((self.degree - self.degree // 2) // rows["counts"]).astype(np.int64)
        shards = rows["shards"] if has_replicas else None
        parts, root = reachable_subgraph(
            kernels, shard, ids, np.empty(0, np.int64), config, rng, shards, room
        )
        assert root is not None
        return [
            NodeEdges(ids, _by_slot(kernels, each.ids, each.is_pinned())) for ids, each in parts
        ], root

    def _merge(self, span: int, inbox: Inbox) -> Degrees:
        kernels, job, (start, stop) = active_kernels(), self.job, self._all_rows.spans[span]
        lists, xp = kernels.empty_lists(stop - start, self.degree), kernels.xp
        for first, last in job.blocks.cover(start, stop):
            saved = job.scratch.load(f"unlabelled-{first}")
            is_pinned = np.arange(saved["neighbours"].shape[1]) < saved["pinned"]
            edges = _by_slot(kernels, kernels.put(saved["neighbours"]), kernels.put(is_pinned))
            kernels.add_edges(
                lists, xp.arange(first - start, last - start, dtype=np.int32), edges, start
            )
        for ids, edges in received_edges(kernels, inbox):
            kernels.add_edges(lists, ids - np.int32(start), edges, start)
        roots = job.scratch.load_joined("label roots", range(self._all_rows.shards))["roots"]
        labels, roots = roots[roots[:, 0].argsort(kind="stable")].T
        ranks = ranks_within(np.bincount(labels))
        parents = roots[np.arange(len(roots)) - ranks + np.maximum(ranks - 1, 0) // 2]
        here = (ranks > 0) & (parents >= start) & (parents < stop)
        pin(kernels, lists, kernels.put(parents[here] - start), kernels.put(roots[here]), start)
        if span == 0:
            job.arrays.put(ENTRIES, roots[ranks == 0, None])
        write_graph(job, start, *as_stored(kernels, lists[:, : self.degree]))
        return Degrees.of(lists[:, : self.degree].ids)


def _by_slot(kernels: Kernels, ids: Array, is_pinned: Array) -> Edges:
    """Such lists take turns when they are merged."""
    tiers = kernels.xp.where(is_pinned, np.uint8(Tier.PINNED), np.uint8(Tier.STRICT))
    return Edges.of_slots(kernels.xp, ids, tiers)


def _by_labels(inbox: Inbox, most_rows: int) -> Iterator[Arrays]:
    """Whole labels, as many as fit at a time. A label that does not fit is shared out."""
    if inbox.rows <= most_rows:
        yield from inbox.batches(most_rows)
        return
    sizes: Any = sum(np.bincount(message["labels"], minlength=MOST_LABELS) for message in inbox)
    batch_of, held = np.zeros(MOST_LABELS, np.int64), [0]
    for label in np.flatnonzero(sizes).tolist():
        held += [0] * bool(held[-1] and held[-1] + sizes[label] > most_rows)
        batch_of[label], held[-1] = len(held) - 1, held[-1] + sizes[label]
    for batch, rows in enumerate(held):
        for turn in range(turns := ceil_div(rows, most_rows)):
            found = []
            for message in inbox:
                wanted = (batch_of[message["labels"]] == batch) & (message["ids"] % turns == turn)
                found.append({name: values[wanted] for name, values in message.items()})
            if any(len(each["ids"]) for each in found):
                yield {name: np.concatenate([each[name] for each in found]) for name in found[0]}
