"""A build's first pass over its source: it checks every row, samples them, and may store them."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from ..kernels import active_kernels
from ..kernels.arrays import Host, ceil_div
from ..runtime.plan import Plan, Stage
from ..storage.blocks import Blocks
from ..storage.columns import HASHES, SAMPLE_ROWS, SAMPLE_VECTORS
from ..storage.costs import writes
from ..storage.hashes import row_hashes
from ..storage.scratch import Arrays
from ..storage.sources import Source
from .job import Job
from .lengths import LengthBin, length_histogram, length_statistics, merge_histograms
from .metrics import checked_squares
from .outliers import FAR, usual
from .sample import Sample, stratified_picks
from .work import copying

_OUTLIERS_PER_BLOCK = 16
_ROWS_PER_KEPT_ROW, _MOST_KEPT_VALUES = 12, 2**25  # enough for HNSW's upper levels, and for PQ
_FEWEST_KEPT_ROWS = 4096  # a smaller index is quick to sample again


def first_pass(job: Job, sample_rows: int, store: bool, keep_sample: bool = False) -> Stage:
    """`load_sample` gives the sample. `store` writes the column of vectors.

    `keep_sample` also stores a larger sample in the index, for exports to draw theirs from.
    """
    source, spans = job.source, len(job.spans)
    kept = _kept_rows(source) if keep_sample else 0
    widened = 4 * (source.converted is not None or source.dtype == np.float16)
    block = job.block_bytes // 4 * (2 * source.stored_bytes + widened)
    stored = job.rows * job.dim * source.dtype.itemsize
    cost = job.source_cost + copying(stored) + store * writes(stored, len(job.blocks))
    cost += job.hashes * (copying(stored) + writes(8 * job.rows, len(job.blocks)))
    cost += bool(sample_rows) * _sample(job).saving_cost(sample_rows)
    cost += bool(kept) * writes(_sample(job).nbytes(kept), 2 * spans + 2)
    return Stage(
        "read",
        partial(_read_span, job, sample_rows, store, kept),
        spans,
        block + source.chunk_bytes + 2 * _sample(job).nbytes(sample_rows + kept) // spans,
        summarize=partial(length_statistics, job),
        on_device=False,
        scratch_bytes=_sample(job).nbytes(sample_rows),
        cost=cost,
    )


def load_sample(
    job: Job, most: int | None = None, with_outliers: bool = False
) -> tuple[Host, Host]:
    """Shuffled row numbers and vectors; and then, if wanted, the longest outliers."""
    return _sample(job).load(most, with_outliers)


def loading_sample(plan: Plan, job: Job, sample_rows: int, last: bool) -> Plan:
    """For stages of which the first loads the sample. If it is the `last` to, it frees it."""
    sample = _sample(job)
    cost, frees = sample.loading_cost(sample_rows), sample.files(sample_rows) if last else {}
    first = [
        replace(each, cost=each.cost + cost, frees={**each.frees, **frees}) for each in plan[:1]
    ]
    return [*first, *plan[1:]]


def kept_sample_bytes(source: Source) -> int:
    return _kept_rows(source) * (source.dim * source.dtype.itemsize + 8)


def _kept_rows(source: Source) -> int:
    count = min(source.rows // _ROWS_PER_KEPT_ROW, _MOST_KEPT_VALUES // source.dim)
    return count if count >= _FEWEST_KEPT_ROWS else 0


def _sample(job: Job) -> Sample:
    return Sample(job.scratch, "sample", job.blocks, job.dim, job.source.dtype, job.seed)


def _read_span(job: Job, sample_rows: int, store: bool, kept: int, span: int) -> list[LengthBin]:
    # Each span writes one chunk of the stored sample, so all but the last keep equally many rows.
    first, last = job.spans[span]
    per_span = ceil_div(kept * job.spans.size, job.rows)
    count = ceil_div(per_span * (last - first), job.spans.size)
    kept_rows = first + stratified_picks([last - first], [count], job.rng("kept sample", span))
    histograms, drawn, kept_vectors = [], [], []
    batches = job.source.read_each(job.blocks.cover(first, last))
    for block in job.blocks.within(first, last):
        (start, stop), vectors = job.blocks[block], next(batches)
        squares = checked_squares(active_kernels(), vectors, job.metric, job.source, start)
        if store:
            job.arrays.write("vectors", start, vectors)
        if job.hashes:
            job.arrays.fill(HASHES, start, row_hashes(vectors)[:, None])
        histograms.append(length_histogram(squares, start))
        drawn.append(_draw(vectors, squares, start, _sample(job).picks(block, sample_rows)))
        kept_vectors.append(vectors[kept_rows[(kept_rows >= start) & (kept_rows < stop)] - start])
        del vectors  # before the next block is read
    if sample_rows:
        _sample(job).save(span, drawn, sample_rows)
    if kept:
        chunks = Blocks(ceil_div(per_span * job.rows, job.spans.size), per_span)
        arrays = replace(job.arrays, blocks=chunks)
        sample = {SAMPLE_ROWS: kept_rows[:, None], SAMPLE_VECTORS: np.concatenate(kept_vectors)}
        for name, values in sample.items():
            arrays.fill(name, span * per_span, values)
    return merge_histograms(histograms)


def _draw(vectors: Host, squares: Host, start: int, picks: Host) -> Arrays:
    """A block's share of the sample, and its longest outliers, which a sample would mostly miss."""
    long = np.flatnonzero(squares > FAR**2 * usual(squares[:: len(squares) // 1024 + 1]))
    long = long[np.argsort(-squares[long], kind="stable")[:_OUTLIERS_PER_BLOCK]]
    return {
        "rows": start + picks,
        "vectors": vectors.take(picks, axis=0),
        "outlier_rows": start + long,
        "outliers": vectors[long],
    }
