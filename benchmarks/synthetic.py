"""Any number of synthetic rows of 128 bytes, as a Zarr array, with queries and their neighbours.

The rows lie in overlapping clusters of unequal sizes, on a bent surface of 32 dimensions. Like
SIFT descriptors they are not negative, and many of their values are zero.
"""

import os
import shutil
from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import zarr

from .peers import CACHE

DIM = 128
_LATENT, _CLUSTERS, CHUNK_ROWS, _QUERIES = 32, 1024, 32_768, 300
_FOLDER = CACHE / "synthetic"


@cache
def _model():
    rng, decay = np.random.default_rng(0), 0.96 ** np.arange(_LATENT)
    centres = rng.standard_normal((_CLUSTERS, _LATENT)) * decay
    spreads = rng.uniform(1.7, 4.5, (_CLUSTERS, _LATENT)) * decay
    projection = 11 * rng.standard_normal((_LATENT, DIM))
    return [each.astype(np.float32) for each in (centres, spreads, projection)]


def _chunk(seed):
    (centres, spreads, projection), rng = _model(), np.random.default_rng([1, seed])
    rows = np.empty((CHUNK_ROWS, DIM), np.uint8)
    for piece in rows.reshape(-1, 32, 32, DIM):  # so small that BLAS starts no threads of its own
        clusters = (_CLUSTERS * rng.random((32, 32)) ** 1.5).astype(int)
        offsets = spreads[clusters] * (rng.random((32, 32, _LATENT), np.float32) - 0.5)
        values = (centres[clusters] + offsets) @ projection
        values += 20
        piece[:] = values.clip(0, 255, out=values)
    return rows


def write_rows(path, rows, chunk_rows=CHUNK_ROWS):
    """A smaller set is the start of a larger one."""
    chunks = min(chunk_rows, CHUNK_ROWS), DIM
    array = zarr.create_array(path, shape=(rows, DIM), chunks=chunks, dtype="u1", compressors=None)
    step = CHUNK_ROWS // chunks[0] * chunks[0]

    def write(start):
        array[start : start + step] = _chunk(1 + start)[: min(step, rows - start)]

    with ThreadPoolExecutor(os.cpu_count()) as pool:
        list(pool.map(write, range(0, rows, step)))
    return path


def cached_rows(rows):
    if not (path := _FOLDER / f"{rows}.zarr").exists():
        shutil.rmtree(unfinished := path.with_suffix(".partial"), ignore_errors=True)
        _FOLDER.mkdir(parents=True, exist_ok=True)
        require_disk(_FOLDER, rows * DIM, f"{rows:,} rows")
        write_rows(unfinished, rows).rename(path)
    return path


def queries():
    return _chunk(0)[:_QUERIES]


def true_distances(rows, k=10):
    """Each query's k least squared distances, by Faiss. For bytes, float32 is exact."""
    import faiss

    if not (file := _FOLDER / f"{rows}-truth-{k}.npy").exists():
        array, asked = zarr.open_array(cached_rows(rows)), queries().astype(np.float32)
        best = faiss.ResultHeap(len(asked), k)
        for start in range(0, rows, 4 * CHUNK_ROWS):
            block = array[start : start + 4 * CHUNK_ROWS].astype(np.float32)
            best.add_result(*faiss.knn(asked, block, k))
        best.finalize()
        np.save(file, best.D)
    return np.load(file)


def recalls(rows, ids):
    """Of row numbers by [search, query]. A row as near as the kth counts, but only once."""
    limits, ids = true_distances(rows, ids.shape[2])[:, -1:], np.sort(ids)
    counts = (np.diff(ids, prepend=-1) > 0) & (ids < rows)
    wanted, places = np.unique((ids * counts).ravel(), return_inverse=True)
    found = zarr.open_array(cached_rows(rows)).oindex[wanted][places]
    gaps = found.reshape(*ids.shape, DIM).astype(int) - queries()[:, None]
    return (counts & ((gaps**2).sum(axis=3) <= limits)).mean(axis=(1, 2)).tolist()


def require_disk(folder, needed, what):
    if needed > (free := shutil.disk_usage(folder).free):
        raise SystemExit(
            f"{needed / 1e9:.1f} GB of disk are needed for {what}, and {folder} has "
            f"{free / 1e9:.1f} GB free; make room, or lower --rows"
        )
