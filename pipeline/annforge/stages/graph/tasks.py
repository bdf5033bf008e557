"""The tasks of a graph build: what each reads from storage, and what it writes."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Frame, Host, Points, key_ids
from ...storage.blocks import Blocks
from ..job import Job
from ..nearest import nearest_of_all
from .effort import Effort
from .regions import assign, most_copies, shard_overlap
from .routers import Edges, pin, root_tree
from .shard import Shard, link_shard
from .survey import Survey, placed, shard_count


class Stored(NamedTuple):
    nodes: int
    edges: int
    largest_degree: int


def shard_capacity(job: Job) -> int:
    return shard_overlap(shard_count(job)) * job.shard_rows


def row_spans(job: Job) -> Blocks:
    """The ranges of rows that are assigned, and later merged, by one task."""
    return job.blocks.spans(job.shard_rows)


def _read_points(
    kernels: Kernels, job: Job, frame: Frame, blocks: Iterable[int]
) -> tuple[Points, Array | None]:
    xp, values, squares = kernels.xp, [], []
    for vectors in kernels.stream(job.arrays.read("vectors", *job.blocks[b]) for b in blocks):
        values.append(kernels.points(placed(kernels, vectors, job.metric), frame).values)
        if job.metric == "ip":
            squares.append(kernels.squared_norms(vectors))
    norms = xp.sqrt(xp.concatenate(squares)) if squares else None
    return Points(xp.concatenate(values), job.dim), norms


def link_all(job: Job, effort: Effort, _: int) -> Stored:
    """The whole graph as one shard, with no hand-over through scratch."""
    kernels = active_kernels()
    xp, known = kernels.xp, Survey.load(kernels, job)
    points, norms = _read_points(kernels, job, known.frame, range(len(job.blocks)))
    labels = nearest_of_all(kernels, points, known.leaders, effort.fanout)
    ids, landmark = xp.arange(job.rows, dtype=np.int32), kernels.put(known.marks(0, job.rows))
    shard = Shard(ids, points, labels, xp.ones(job.rows, bool), landmark, norms)
    reserved = _reserved(kernels, known, shard.ids)
    lists, root = link_shard(kernels, shard, known.frame.step, reserved, effort, job.rng("link"))
    return _store(kernels, job, known, np.array([root]), lists, 0, effort.degree)


def assign_span(job: Job, effort: Effort, span: int) -> None:
    """Save a range of rows, sorted by the shards that they go to."""
    kernels = active_kernels()
    xp, known, (start, stop) = kernels.xp, Survey.load(kernels, job), row_spans(job)[span]
    points, norms = _read_points(kernels, job, known.frame, job.blocks.within(start, stop))
    count, rows = shard_count(job), xp.arange(points.size, dtype=np.int32)
    shards, labels = assign(
        kernels, points, known.leaders, known.shard_of, effort.fanout, most_copies(count)
    )
    groups = kernels.group_by_label(rows, shards, count)
    landmark = known.marks(start, stop)
    guests = landmark if norms is None else landmark | kernels.get(norms > known.long_norm)
    rows, sizes = _with_guests(kernels.get(groups.members), groups.sizes, np.flatnonzero(guests))
    owner, labels = np.repeat(np.arange(count, dtype=np.int32), sizes), kernels.get(labels)[rows]
    job.scratch.save_parts(
        f"rows-{span}",
        sizes,
        ids=(start + rows).astype(np.int32),
        points=kernels.get(points.values)[rows],
        labels=np.where(kernels.get(known.shard_of)[labels] == owner[:, None], labels, -1),
        home=kernels.get(shards)[rows, 0] == owner,
        landmark=landmark[rows],
        **({} if norms is None else {"norms": kernels.get(norms)[rows]}),
    )


def _with_guests(rows: Host, sizes: Host, guests: Host) -> tuple[Host, Host]:
    """Every shard also gets the landmarks and, for inner product, the longest rows."""
    parts = [np.union1d(part, guests) for part in np.split(rows, np.cumsum(sizes)[:-1])]
    return np.concatenate(parts), np.array([len(part) for part in parts])


def link_region(job: Job, effort: Effort, shard_number: int) -> int:
    """Save a shard's lists, sorted by range of rows, and return how many rows it held."""
    kernels, spans = active_kernels(), row_spans(job)
    known, rng = Survey.load(kernels, job), job.rng("link", shard_number)
    files = (f"rows-{span}" for span in range(len(spans)))
    pieces = job.scratch.pieces(files, shard_number, shard_capacity(job))

    def link_piece(number: int) -> int | None:
        rows = {
            key: kernels.put(value) for key, value in job.scratch.gather(pieces[number]).items()
        }
        shard = Shard(points=Points(rows.pop("points"), job.dim), **{"norms": None, **rows})
        reserved = _reserved(kernels, known, shard.ids)
        lists, root = link_shard(kernels, shard, known.frame.step, reserved, effort, rng)
        ids = kernels.get(shard.ids)
        sizes = np.bincount(ids // spans.size, minlength=len(spans))
        job.scratch.save_parts(
            f"edges-{shard_number}-{number}", sizes, ids=ids, lists=kernels.get(lists)
        )
        return root

    roots = [root for root in map(link_piece, range(len(pieces))) if root is not None]
    job.scratch.save(f"roots-{shard_number}", roots=np.array(roots, np.int64), pieces=len(pieces))
    return sum(stop - start for piece in pieces for _, start, stop in piece)


def merge_span(job: Job, effort: Effort, span: int) -> Stored:
    """Each node keeps its best edges from all its shards: pinned, then strict, then nearest."""
    kernels, (start, stop) = active_kernels(), row_spans(job)[span]
    lists, roots = kernels.empty_lists(stop - start, effort.degree), []
    for shard in range(shard_count(job)):
        done = job.scratch.load(f"roots-{shard}")
        roots.append(done["roots"])
        files = (f"edges-{shard}-{piece}" for piece in range(int(done["pieces"])))
        for piece in job.scratch.pieces(files, span, stop - start):
            edges = job.scratch.gather(piece)
            sources = kernels.put(edges["ids"] - np.int32(start))
            kernels.add_edges(lists, sources, kernels.put(edges["lists"]), start)
    known = Survey.load(kernels, job)
    return _store(kernels, job, known, np.concatenate(roots), lists, start, effort.degree)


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
    edge_count = widest = 0
    for block in job.blocks.within(start, stop):
        first, last = job.blocks[block]
        ids = kernels.xp.ascontiguousarray(key_ids(lists[first - start : last - start])[:, :degree])
        degrees = (ids >= 0).sum(axis=1)
        edge_count, widest = edge_count + int(degrees.sum()), max(widest, int(degrees.max()))
        job.arrays.write("graph", first, kernels.get(ids).view(np.uint32))
    return Stored(len(lists), edge_count, widest)
