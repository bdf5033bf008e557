"""Search Faiss folders with Faiss: QUERIES OUT read|mapped|extended K EFFORT,... REPEATS DIR...

`extended` first adds the queries. An effort is nprobe or efSearch; 0 keeps the file's own. Saves
ids, distances and the least seconds by [folder, effort], and each folder's list imbalance.
"""

import sys
import time

import faiss
import numpy as np

queries, out, how, k, efforts, repeats, *folders = sys.argv[1:]
queries, k = np.load(queries).astype(np.float32), int(k)
efforts = [int(effort) for effort in efforts.split(",")]
ids = np.full((len(folders), len(efforts), len(queries), k), -1)
distances, seconds = np.zeros(ids.shape, np.float32), np.full(ids.shape[:2], np.inf)
imbalance = np.ones(len(folders))
for f, folder in enumerate(folders):
    index = faiss.read_index(f"{folder}/index.faiss", faiss.IO_FLAG_MMAP * (how == "mapped"))
    lists = faiss.try_extract_index_ivf(index)
    if how == "extended":
        index.add(queries)
    if lists and index.ntotal:
        imbalance[f] = lists.invlists.imbalance_factor()
    for e, effort in enumerate(efforts):
        if effort:
            faiss.ParameterSpace().set_index_parameter(
                index, "nprobe" if lists else "efSearch", effort
            )
        for _ in range(int(repeats)):
            began = time.perf_counter()
            distances[f, e], ids[f, e] = index.search(queries, k)
            seconds[f, e] = min(seconds[f, e], time.perf_counter() - began)
np.savez(out, ids=ids, distances=distances, seconds=seconds, imbalance=imbalance[:, None])
