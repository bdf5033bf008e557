"""The k-nearest-neighbour graph of a whole set: NN-Descent in each shard, and an exact merge."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import NO_ID, NO_KEY, Array, Host, TopK, key_ids
from ...runtime.plan import Plan
from ...storage.blocks import Blocks
from ...storage.sources import Source, open_source
from ..first_pass import first_pass
from ..job import Job
from ..metrics import as_compared, reported
from .descent import Descent, fill_short, from_leaves, leaf_neighbours
from .effort import Effort, Site
from .partners import above_a_gap, find_partners, product_weights
from .plan import sharded_stages, stored_source
from .shard import Shard, site_of, working_order
from .survey import Survey, sample_rows
from .tasks import link_in_pieces, merged_lists, row_spans, shard_notes, whole_shard

_ROWS_AT_A_TIME = 2**13
_SIGN = 1 << 31


@dataclass(frozen=True)
class NnDescent(Descent):
    intermediate_degree: int = 128

    def slots(self, effort: Effort) -> int:
        return self.intermediate_degree + max(effort.degree, min(3 * self.intermediate_degree, 112))

    def edges(self, site: Site, effort: Effort) -> Array:
        lists = from_leaves(
            site, self.intermediate_degree, leaf_neighbours(self.intermediate_degree)
        )
        self.improve(site, lists)
        return lists


def vector_bytes(source: Source, metric: str) -> int:
    """As stored; and as the metric compares it, where that is a copy."""
    return source.dim * (source.dtype.itemsize + 4 * (metric == "cosine" or source.dtype == "f2"))


def knn_plan(job: Job, effort: Effort) -> Plan:
    """Stores `vectors`, `neighbours` and `distances`."""
    first, job = first_pass(job, sample_rows(job, effort), store=True), stored_source(job)
    tasks = (partial(task, job, effort) for task in (_link_all, _link_region, _merge_span))
    size = vector_bytes(job.source, job.metric)
    return [first, *sharded_stages(job, effort, *tasks, summarize=_missing, vector_bytes=size)]


def _missing(counts: list[int]) -> dict[str, Any]:
    return {"unfilled_slots": sum(counts)}


def _link_all(job: Job, effort: Effort, _: int) -> int:
    kernels = active_kernels()
    rows = job.source.read(0, job.rows)
    shard = whole_shard(kernels, replace(job, source=open_source(rows)), Survey.load(job), effort)
    lists, _no_root = _link(job, effort, job.rng("link"), shard, rows)
    return _store(kernels, job, lists, 0, effort.degree)


def _link_region(job: Job, effort: Effort, number: int) -> int:
    link = partial(_link, job, effort, job.rng("link", number))
    return link_in_pieces(active_kernels(), job, number, link)


def _merge_span(job: Job, effort: Effort, span: int) -> int:
    kernels, (start, _) = active_kernels(), row_spans(job)[span]
    lists = merged_lists(kernels, job, shard_notes(job), span, effort.degree)
    return _store(kernels, job, lists, start, effort.degree)


def _link(
    job: Job, effort: Effort, rng: np.random.Generator, shard: Shard, rows: Host | None
) -> tuple[Array, None]:
    """Keys of true costs, for the shard's rows in their given order."""
    kernels, method = active_kernels(), effort.method
    assert isinstance(method, NnDescent) and rows is not None
    order, weights, known = working_order(kernels, shard), None, Survey.load(job)
    site, top = site_of(kernels, sorted_ := shard.take(kernels, order), effort, rng)
    if sorted_.norms is None:
        lists = method.edges(site, effort)
    else:
        weights = product_weights(kernels, sorted_.norms, known.quantizer.scale)
        width = method.intermediate_degree
        lists = find_partners(site, weights, top, width, leaf_neighbours(width))
        method.improve(site, lists, weights)
    fill_short(kernels, site.points, lists, effort.degree, weights)
    vectors = as_compared(kernels, rows, job.metric)
    out = kernels.empty_lists(len(rows), effort.degree)
    hopeful = max(effort.degree + 8, (effort.degree + method.intermediate_degree) // 2)
    long = order[: 0 if sorted_.norms is None else above_a_gap(kernels, sorted_.norms)]
    for start, stop in Blocks(len(rows), _ROWS_AT_A_TIME):
        own, ids = order[start:stop], key_ids(lists[start:stop])[:, :hopeful]
        candidates = kernels.xp.where(ids < 0, -1, order[ids]).astype(np.int64)
        best = TopK.empty(kernels.xp, len(own), out.shape[1] + bool(len(long)))
        queries = vectors[own].astype(np.float32, copy=False)
        kernels.rerank(queries, vectors, 0, candidates, job.metric == "ip", best)
        if len(long):  # the lists took these for shorter than they are
            kernels.exact_search(queries, vectors[long], long.astype(np.int64), True, best)
            best.ids[:] = kernels.xp.where(best.ids == own[:, None], -1, best.ids)
        best = TopK(best.costs * known.magnification**2, best.ids)
        out[own] = _keys(kernels, best, shard.ids)[:, : out.shape[1]]
    return out, None


def _keys(kernels: Kernels, best: TopK, ids: Array) -> Array:
    """Costs may be negative here, so their bits are mapped to ones that sort as they do."""
    xp, bits = kernels.xp, best.costs.astype(np.float32).view(np.uint32)
    ordered = xp.where(bits >= _SIGN, ~bits, bits | _SIGN).astype(np.uint64)
    keys = xp.where(best.ids < 0, NO_KEY, ordered << 32 | ids[best.ids].astype(np.uint64))
    return xp.sort(keys, axis=1)


def _store(kernels: Kernels, job: Job, lists: Array, start: int, degree: int) -> int:
    missing, scale = 0, np.float64(Survey.load(job).magnification) ** -2
    for first, last in job.blocks.cover(start, start + len(lists)):
        keys = kernels.get(lists[first - start : last - start])[:, :degree]
        ids, ordered = keys.astype(np.uint32), (keys >> 32).astype(np.uint32)
        costs = np.where(ordered >= _SIGN, ordered - _SIGN, ~ordered).view(np.float32)
        costs = (np.where(ids == NO_ID, np.inf, costs) * scale).astype(np.float32)
        distances = reported(costs, {"metric": job.metric})
        job.arrays.write("neighbours", first, ids.view(np.int32))
        job.arrays.write("distances", first, distances)
        missing += int((ids == NO_ID).sum())
    return missing
