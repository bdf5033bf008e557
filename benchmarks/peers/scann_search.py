"""Search ScaNN folders with ScaNN: QUERIES OUT K PROBES,... DIR...

Saves ids and scores by [folder, probes], and `single`: ids from `search`, whose code differs
from `search_batched`'s. -1 pads. With 0 probes it keeps the folder's own.
"""

import sys

import numpy as np
import scann

queries, out, k, probes, *folders = sys.argv[1:]
queries, k = np.load(queries).astype(np.float32), int(k)
probes = [int(count) for count in probes.split(",")]
ids = np.full((len(folders), len(probes), len(queries), k), -1)
single, scores = ids.copy(), np.full(ids.shape, np.nan)
for f, folder in enumerate(folders):
    searcher = scann.scann_ops_pybind.load_searcher(folder)
    for p, count in enumerate(probes):
        settings = {"final_num_neighbors": k} | ({"leaves_to_search": count} if count else {})
        found, scores[f, p] = searcher.search_batched(queries, **settings)
        ids[f, p] = np.where(np.isnan(scores[f, p]), -1, found.astype(np.int64))
        for q, query in enumerate(queries[:200]):
            found = searcher.search(query, **settings)[0]
            single[f, p, q, : len(found)] = found
np.savez(out, ids=ids, scores=scores, single=single[:, :, :200])
