"""What an engine holds and serves: QUERIES OUT FORMAT DIR SETTING,... It runs in any one's Python.

Saves the growth of the resident memory, once it has loaded and searched; and by setting, the ids
and the seconds of one thread.
"""

import ctypes
import sys
import time
from importlib import import_module

import numpy as np

queries, out, format, folder, settings = sys.argv[1:]
queries, settings = np.load(queries), [int(each) for each in settings.split(",")]
engine = import_module("diskannpy" if format.startswith("diskann") else format)


def resident():
    """Without what is free, and without the engine's own code."""
    ctypes.CDLL(None).malloc_trim(0)
    with open("/proc/self/status") as status:
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("RssAnon"))


def faiss_searcher():
    index = engine.read_index(f"{folder}/index.faiss")
    name = "nprobe" if engine.try_extract_index_ivf(index) else "efSearch"

    def search(asked, setting):
        if setting:
            engine.ParameterSpace().set_index_parameter(index, name, setting)
        return index.search(asked, 10)[1]

    return search


def hnswlib_searcher():
    index = engine.Index("l2", queries.shape[1])
    index.load_index(f"{folder}/index.bin")
    return lambda asked, setting: index.set_ef(setting) or index.knn_query(asked, 10, 1)[0]


def scann_searcher():
    index = engine.scann_ops_pybind.load_searcher(folder)
    return lambda asked, setting: index.search_batched(asked, 10, leaves_to_search=setting)[0]


def diskann_searcher():
    dtype = (np.float32, np.int8, np.uint8)[np.fromfile(f"{folder}/ann_metadata.bin", "<u8")[0]]
    if format == "diskann-ssd":
        index = engine.StaticDiskIndex(folder, num_threads=2, num_nodes_to_cache=0)
    else:
        index = engine.StaticMemoryIndex(folder, 1, max(settings))
    return lambda asked, setting: index.batch_search(asked.astype(dtype), 10, setting, 1)[0]


queries = queries.astype(np.float32)
if format == "faiss":  # its BLAS has buffers of its own
    engine.omp_set_num_threads(1)
    engine.knn(queries[:100], queries[:100], 1)
before = resident()
search = globals()[f"{format.partition('-')[0]}_searcher"]()
for query in queries[:50]:
    search(query[None], settings[0])
held, ids, seconds = resident() - before, [], []
for setting in settings:
    times = []
    while sum(times) < 0.25 and len(times) < 4:
        began = time.perf_counter()
        found = [search(queries[at : at + 250], setting) for at in range(0, len(queries), 250)]
        times.append(time.perf_counter() - began)
    ids.append(np.concatenate(found).astype(np.int64))
    seconds.append(min(times))
np.savez(out, held=held, ids=ids, seconds=seconds)
