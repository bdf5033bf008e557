"""The first pass: check every row, draw a sample from every block, and store the vectors."""

from __future__ import annotations

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np

from ..kernels import active_kernels
from ..kernels.arrays import Host, put_rows, ranks_within
from ..runtime.plan import Stage
from ..storage.scratch import Arrays
from .job import Job
from .lengths import Band, census, joined, length_statistics
from .metrics import checked_squares
from .outliers import FAR, usual

_OUTLIERS_PER_BLOCK, _MOST_OUTLIERS = 16, 4096
_FILES_PER_READER, _MOST_READERS = 4, 4  # so that little is held beside the sample itself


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
        summarize=partial(length_statistics, job),
        on_device=False,
        scratch_bytes=sampled,
    )


def _ingest(job: Job, sample_rows: int, store: bool, span: int) -> list[Band]:
    blocks = (_ingest_block(job, sample_rows, store, block) for block in job.blocks_of(span))
    censuses, drawn = zip(*blocks, strict=True)
    if sample_rows:
        job.scratch.save_joined(f"sample-{span}", drawn)
    return joined(censuses)


def _ingest_block(job: Job, sample_rows: int, store: bool, block: int) -> tuple[list[Band], Arrays]:
    start, stop = job.blocks[block]
    rows = job.source.read(start, stop)
    squares = checked_squares(active_kernels(), rows, job.metric, job.source, start)
    if store:
        job.arrays.write("vectors", start, rows)
    count = sample_rows * stop // job.rows - sample_rows * start // job.rows
    picks = spread_picks(np.array([len(rows)]), np.array([count]), job.rng("sample", block))
    long = np.flatnonzero(squares > FAR**2 * usual(squares[:: len(rows) // 1024 + 1]))
    long = long[np.argsort(-squares[long], kind="stable")[:_OUTLIERS_PER_BLOCK]]
    drawn = {
        "ids": start + picks,
        "rows": rows[picks],
        "long_ids": start + long,
        "long": rows[long],
    }
    return census(squares, start), drawn


def spread_picks(sizes: Host, counts: Host, rng: np.random.Generator) -> Host:
    """Distinct positions within each of some groups: one at random from each equal stretch."""
    nth, size, count = ranks_within(counts), np.repeat(sizes, counts), np.repeat(counts, counts)
    return rng.integers(size * nth // count, size * (nth + 1) // count)


def load_sample(job: Job, most: int | None = None, with_long: bool = False) -> tuple[Host, Host]:
    """Ids and rows of the sample. They are shuffled, so any first few are a sample too.

    After them may come each block's outliers by length, which a sample would mostly miss.
    """
    files = [f"sample-{span}" for span in range(len(job.spans))]
    ids = [job.scratch.load(file, "ids")["ids"] for file in files]
    places = job.rng("shuffle").permutation(sum(map(len, ids)))
    count, stops = min(most or len(places), len(places)), np.cumsum(list(map(len, ids)))
    room, long = count + with_long * min(_MOST_OUTLIERS, count // 16), ("long_ids", "long")
    out = np.empty(room, np.int64), np.empty((room, job.dim), job.source.dtype)

    def place(file: str, own: Host, at: Host) -> list[Host]:
        saved, wanted = job.scratch.load(file, "rows", *long[: 2 * with_long]), at < count
        rows = saved["rows"] if wanted.all() else saved["rows"].compress(wanted, axis=0)
        out[0][at[wanted]] = own[wanted]
        put_rows(out[1], at[wanted], rows)
        more = ~np.isin(saved["long_ids"], own[wanted]) if with_long else None
        return [saved[key][more] for key in long[: 2 * with_long]]

    readers, filled = min(_MOST_READERS, 1 + (len(files) - 1) // _FILES_PER_READER), count
    with ThreadPoolExecutor(readers, "annforge-reader") as pool:
        for found in pool.map(place, files, ids, np.split(places, stops[:-1])):
            if found and (more := min(len(found[0]), room - filled)):
                for side, values in zip(out, found, strict=True):
                    side[filled : filled + more] = values[:more]
                filled += more
    return out[0][:filled], out[1][:filled]
