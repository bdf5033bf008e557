"""Search Faiss folders with Faiss: QUERIES OUT read|mapped|extended K EFFORT,... REPEATS DIR...

`extended` first adds the queries. An effort is nprobe or efSearch; 0 keeps the file's own. Saves
ids, distances and seconds by [folder, effort], and each folder's list imbalance.
"""

import sys

import faiss
import numpy as np
from turns import search_in_turns

queries, out, how, k, efforts, repeats, *folders = sys.argv[1:]
queries, efforts = np.load(queries).astype(np.float32), [int(each) for each in efforts.split(",")]


def load(folder):
    index = faiss.read_index(f"{folder}/index.faiss", faiss.IO_FLAG_MMAP * (how == "mapped"))
    if how == "extended":
        index.add(queries)
    return index


def search(index, asked, effort):
    if effort:
        name = "nprobe" if faiss.try_extract_index_ivf(index) else "efSearch"
        faiss.ParameterSpace().set_index_parameter(index, name, effort)
    return index.search(asked, int(k))[::-1]


def imbalance(index):
    lists = faiss.try_extract_index_ivf(index)
    return [lists.invlists.imbalance_factor() if lists and index.ntotal else 1]


indexes = [load(folder) for folder in folders]
found = search_in_turns(search, indexes, queries, efforts, int(repeats))
np.savez(out, **found, imbalance=[imbalance(index) for index in indexes])
