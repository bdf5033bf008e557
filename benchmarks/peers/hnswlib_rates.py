"""Time searches of hnswlib folders in hnswlib: QUERIES OUT SPACE K EF,... REPEATS DIR..."""

import sys

import hnswlib
import numpy as np
from turns import search_in_turns

queries, out, space, k, efforts, repeats, *folders = sys.argv[1:]
queries, efforts = np.load(queries).astype(np.float32), [int(each) for each in efforts.split(",")]


def search(index, asked, effort):
    index.set_ef(effort)
    return index.knn_query(asked, k=int(k), num_threads=1)


indexes = [hnswlib.Index(space, queries.shape[1]) for _ in folders]
for index, folder in zip(indexes, folders, strict=True):
    index.load_index(f"{folder}/index.bin")
np.savez(out, **search_in_turns(search, indexes, queries, efforts, int(repeats)))
