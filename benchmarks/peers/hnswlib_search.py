"""Search hnswlib folders with hnswlib: QUERIES OUT SPACE K EF DIR...

Saves ids and distances by folder; and `added`: the nearest to each query once they are all added.
"""

import sys

import hnswlib
import numpy as np

queries, out, space, k, ef, *folders = sys.argv[1:]
queries, found = np.load(queries).astype(np.float32), {"ids": [], "distances": [], "added": []}
for folder in folders:
    index = hnswlib.Index(space, queries.shape[1])
    index.load_index(f"{folder}/index.bin")
    index.set_ef(int(ef))
    ids, distances = index.knn_query(queries, k=int(k))
    found["ids"].append(ids.view(np.int64)), found["distances"].append(distances)
    index.resize_index(index.element_count + len(queries))
    index.add_items(queries, 10**9 + np.arange(len(queries)))
    found["added"].append(index.knn_query(queries, k=1)[0][:, 0] - 10**9)
np.savez(out, **found)
