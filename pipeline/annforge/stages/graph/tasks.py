"""The tasks of a graph build: what each reads from storage, and what it writes."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from itertools import starmap
from typing import NamedTuple

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host, QuantizedVectors, ScalarQuantizer, key_ids, round_up
from ...storage.blocks import Blocks
from ...storage.scratch import Arrays
from ...storage.shuffle import Shuffle
from ..job import Job
from ..nearest import nearest_of_all
from .effort import Effort
from .regions import Regions, assign, most_copies, shard_overlap
from .routers import Edges, pin, root_tree
from .shard import Shard, link_shard
from .survey import Survey, placed, shard_count


class Stored(NamedTuple):
    nodes: int
    edges: int
    largest_degree: int

    @classmethod
    def total(cls, parts: Iterable[Stored]) -> Stored:
        nodes, edges, widest = zip(*parts, strict=True)
        return cls(sum(nodes), sum(edges), max(widest))


def shard_capacity(job: Job) -> int:
    return shard_overlap(shard_count(job)) * job.shard_rows


def row_spans(job: Job) -> Blocks:
    """The ranges of rows that one task assigns, and later merges: no more than there are shards."""
    return job.blocks.spans(round_up(job.shard_rows, job.blocks.size))


def row_shuffle(job: Job, name: str) -> Shuffle:
    return Shuffle(job.scratch, name, range(len(row_spans(job))), shard_count(job))


def read_points(
    kernels: Kernels, job: Job, quantizer: ScalarQuantizer, start: int, stop: int
) -> tuple[QuantizedVectors, Array | None]:
    xp, blocks, points, squares = kernels.xp, job.blocks.cover(start, stop), None, []
    batches = kernels.stream(starmap(job.source.read, blocks))
    for (first, last), vectors in zip(blocks, batches, strict=True):
        some = kernels.scalar_quantize(placed(kernels, vectors, job.metric), quantizer)
        if points is None:  # room for them all, aligned as the kernels like it
            points = kernels.take(some, xp.zeros(stop - start, np.int32))
        points.values[first - start : last - start] = some.values
        if job.metric == "ip":
            squares.append(kernels.squared_norms(vectors))
    assert points is not None
    return points, xp.sqrt(xp.concatenate(squares)) if squares else None


def whole_shard(kernels: Kernels, job: Job, known: Survey, effort: Effort) -> Shard:
    xp, (points, norms) = kernels.xp, read_points(kernels, job, known.quantizer, 0, job.rows)
    labels = nearest_of_all(kernels, points, Regions.load(kernels, job).leaders, effort.fanout)
    ids, landmark = xp.arange(job.rows, dtype=np.int32), kernels.put(known.marks(0, job.rows))
    return Shard(ids, points, labels, xp.ones(job.rows, bool), landmark, norms)


def link_all(job: Job, effort: Effort, _: int) -> Stored:
    """The whole graph as one shard, with no hand-over through scratch."""
    kernels = active_kernels()
    known = Survey.load(job)
    shard = whole_shard(kernels, job, known, effort)
    reserved = _reserved(kernels, known, shard.ids)
    lists, root = link_shard(
        kernels, shard, known.quantizer.scale, reserved, effort, job.rng("link")
    )
    return _store(kernels, job, known, np.array([root]), lists, 0, effort.degree)


def assign_span(job: Job, effort: Effort, with_vectors: bool, span: int) -> None:
    """Save a range of rows, sorted by the shards that they go to."""
    kernels = active_kernels()
    xp, known, (start, stop) = kernels.xp, Survey.load(job), row_spans(job)[span]
    points, norms = read_points(kernels, job, known.quantizer, start, stop)
    count, rows = shard_count(job), xp.arange(points.size, dtype=np.int32)
    regions = Regions.load(kernels, job)
    shards, labels = assign(kernels, points, regions, effort.fanout, most_copies(count))
    groups = kernels.group_by_label(rows, shards, count)
    landmark = known.marks(start, stop)
    guests, (shortest, longest) = landmark, known.usual_norms.tolist()
    if norms is not None:
        guests = landmark | kernels.get((norms < shortest) | (norms > longest))
    rows, sizes = _with_guests(kernels.get(groups.members), groups.sizes, np.flatnonzero(guests))
    owner = np.repeat(np.arange(count, dtype=np.int32), sizes)
    labels = kernels.get(labels).take(rows, axis=0)
    row_shuffle(job, "rows").write_sorted(
        span,
        sizes,
        ids=(start + rows).astype(np.int32),
        points=kernels.get(points.values).take(rows, axis=0),
        labels=np.where(kernels.get(regions.shard_of).take(labels) == owner[:, None], labels, -1),
        home=kernels.get(shards)[rows, 0] == owner,
        landmark=landmark[rows],
        **({} if norms is None else {"norms": kernels.get(norms)[rows]}),
        **({"vectors": job.source.read(start, stop)[rows]} if with_vectors else {}),
    )


def _with_guests(rows: Host, sizes: Host, guests: Host) -> tuple[Host, Host]:
    """Every shard also gets the landmarks and, for inner product, the longest and shortest rows."""
    parts = np.split(rows, np.cumsum(sizes)[:-1])
    parts = [np.sort(np.append(part, guests), kind="stable") for part in parts]  # it merges runs
    parts = [part[np.diff(part, prepend=-1) > 0] for part in parts]
    return np.concatenate(parts), np.array([len(part) for part in parts])


def link_region(job: Job, effort: Effort, shard_number: int) -> int:
    kernels = active_kernels()
    known, rng = Survey.load(job), job.rng("link", shard_number)

    def link(shard: Shard, _: Host | None) -> tuple[Array, int | None]:
        reserved = _reserved(kernels, known, shard.ids)
        return link_shard(kernels, shard, known.quantizer.scale, reserved, effort, rng)

    return link_in_pieces(kernels, job, shard_number, link)


def link_in_pieces(
    kernels: Kernels,
    job: Job,
    shard_number: int,
    link: Callable[[Shard, Host | None], tuple[Array, int | None]],
) -> int:
    """Save a shard's lists, sorted by range of rows, and return how many rows it held."""
    pieces = row_shuffle(job, "rows").batches(shard_number, shard_capacity(job))

    def link_piece(number: int) -> int | None:
        saved = job.scratch.gather(pieces[number])
        ids, vectors = saved["ids"], saved.pop("vectors", None)
        rows = {key: kernels.put(saved.pop(key)) for key in list(saved)}
        shard = Shard(
            points=QuantizedVectors(rows.pop("points"), job.dim), **{"norms": None, **rows}
        )
        lists, root = link(shard, vectors)
        save_edges(job, f"edges-{shard_number}-{number}", ids, kernels.get(lists))
        return root

    roots = [root for root in map(link_piece, range(len(pieces))) if root is not None]
    job.scratch.save(f"roots-{shard_number}", roots=np.array(roots, np.int64), pieces=len(pieces))
    return sum(stop - start for piece in pieces for _, start, stop in piece)


def save_edges(job: Job, file: str, ids: Host, lists: Host) -> None:
    """`ids` rise."""
    spans = row_spans(job)
    sizes = np.bincount(ids // spans.size, minlength=len(spans))
    Shuffle(job.scratch, "edges", [file], len(spans)).write_sorted(
        file, sizes, ids=ids, lists=lists
    )


def shard_notes(job: Job) -> list[Arrays]:
    """What each shard's task left beside its edges."""
    return [job.scratch.load(f"roots-{shard}") for shard in range(shard_count(job))]


def saved_edges(
    job: Job, notes: list[Arrays], prefix: str, span: int
) -> Iterator[tuple[Host, Host]]:
    """The lists that all shards made for a range of rows, and whose they are within it."""
    (start, stop), counts = row_spans(job)[span], (int(each["pieces"]) for each in notes)
    files = [f"{prefix}-{shard}-{n}" for shard, count in enumerate(counts) for n in range(count)]
    for saved in Shuffle(job.scratch, "edges", files, len(row_spans(job))).read(span, stop - start):
        yield saved["ids"] - np.int32(start), saved["lists"]


def merged_lists(kernels: Kernels, job: Job, notes: list[Arrays], span: int, width: int) -> Array:
    start, stop = row_spans(job)[span]
    lists = kernels.empty_lists(stop - start, width)
    for sources, keys in saved_edges(job, notes, "edges", span):
        kernels.add_edges(lists, kernels.put(sources), kernels.put(keys), start)
    return lists


def merge_span(job: Job, effort: Effort, span: int) -> Stored:
    """Each node keeps its best edges from all its shards: pinned, then strict, then nearest."""
    kernels, known, notes = active_kernels(), Survey.load(job), shard_notes(job)
    roots = np.concatenate([each["roots"] for each in notes])
    lists = merged_lists(kernels, job, notes, span, effort.degree)
    return _store(kernels, job, known, roots, lists, row_spans(job)[span][0], effort.degree)


def _reserved(kernels: Kernels, known: Survey, ids: Array) -> Array:
    """How many edges `_store` will pin on each row, besides those between roots."""
    xp = kernels.xp
    sources = kernels.put(np.sort(np.append(known.routers.sources, known.entry)))
    return xp.searchsorted(sources, ids, side="right") - xp.searchsorted(sources, ids)


def _store(
    kernels: Kernels, job: Job, known: Survey, roots: Host, lists: Array, start: int, degree: int
) -> Stored:
    """Pin the edges between shards, and write the lists of the nodes from `start` on."""
    stop = start + len(lists)
    for edges in (known.routers, root_tree(known.entry, roots)):
        here = (edges.sources >= start) & (edges.sources < stop)
        mine = Edges(edges.sources[here] - start, edges.targets[here])
        pin(kernels, lists, kernels.put(mine.sources), kernels.put(mine.targets), start)
    written = [
        write_graph(
            job, first, *edges_and_pins(kernels, lists[first - start : last - start], degree)
        )
        for first, last in job.blocks.cover(start, stop)
    ]
    return Stored.total(written)


def edges_and_pins(kernels: Kernels, lists: Array, degree: int) -> tuple[Host, Host]:
    """Pinned edges sort first, so their count says which an extend must keep."""
    ids = kernels.xp.ascontiguousarray(key_ids(lists)[:, :degree])
    pins = (lists[:, :degree] < 1 << 32).sum(axis=1, keepdims=True).astype(np.uint16)
    return kernels.get(ids), kernels.get(pins)


def write_graph(job: Job, start: int, ids: Host, pins: Host) -> Stored:
    job.arrays.write("graph", start, ids.view(np.uint32))
    job.arrays.write("pinned", start, pins)
    used = np.count_nonzero(ids >= 0, axis=0)
    return Stored(len(ids), int(used.sum()), int(np.count_nonzero(used)))
