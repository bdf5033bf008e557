"""The first pass: check every row, draw a sample from every block, and store the vectors."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..kernels import active_kernels
from ..kernels.arrays import Host, ranks_within
from ..runtime.plan import Stage
from .job import Job
from .metrics import checked_squares


def ingest_stage(job: Job, sample_rows: int, store: bool) -> Stage:
    sampled = sample_rows * (job.dim * job.source.dtype.itemsize + 8)
    given = job.source
    widened = 4 * (given.converted is not None or given.dtype == np.float16)
    block = job.block_bytes // 4 * (2 * given.stored_bytes + widened)
    return Stage(
        "read",
        partial(_ingest, job, sample_rows, store),
        len(job.spans),
        peak_bytes=block + given.chunk_bytes + 2 * sampled // len(job.spans),
        summarize=lambda norms: {"longest_norm": max(norms)},
        on_device=False,
        scratch_bytes=sampled,
    )


def _ingest(job: Job, sample_rows: int, store: bool, span: int) -> float:
    blocks = [_ingest_block(job, sample_rows, store, block) for block in job.blocks_of(span)]
    if sample_rows:
        ids, rows = (np.concatenate([block[part] for block in blocks]) for part in (1, 2))
        job.scratch.save(f"sample-{span}", ids=ids, rows=rows)
    return max(longest for longest, _, _ in blocks)


def _ingest_block(job: Job, sample_rows: int, store: bool, block: int) -> tuple[float, Host, Host]:
    start, stop = job.blocks[block]
    rows = job.source.read(start, stop)
    squares = checked_squares(active_kernels(), rows, job.metric, job.source, start)
    if store:
        job.arrays.write("vectors", start, rows)
    count = sample_rows * stop // job.rows - sample_rows * start // job.rows
    picks = spread_picks(np.array([len(rows)]), np.array([count]), job.rng("sample", block))
    return float(np.sqrt(squares.max())), start + picks, rows[picks]


def spread_picks(sizes: Host, counts: Host, rng: np.random.Generator) -> Host:
    """Distinct positions within each of some groups: one at random from each equal stretch."""
    nth, size, count = ranks_within(counts), np.repeat(sizes, counts), np.repeat(counts, counts)
    return rng.integers(size * nth // count, size * (nth + 1) // count)


def load_sample(job: Job, most: int | None = None) -> tuple[Host, Host]:
    """Ids and rows of the sample. They are shuffled, so any first few are a sample too."""
    files = [f"sample-{span}" for span in range(len(job.spans))]
    ids = [job.scratch.load(file, "ids")["ids"] for file in files]
    places = job.rng("shuffle").permutation(sum(map(len, ids)))
    count, stops = min(most or len(places), len(places)), np.cumsum(list(map(len, ids)))
    out = np.empty(count, np.int64), np.empty((count, job.dim), job.source.dtype)
    for file, own, at in zip(files, ids, np.split(places, stops[:-1]), strict=True):
        rows, wanted = job.scratch.load(file, "rows")["rows"], at < count
        out[0][at[wanted]], out[1][at[wanted]] = own[wanted], rows if wanted.all() else rows[wanted]
    return out
