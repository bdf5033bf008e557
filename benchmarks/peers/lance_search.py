"""Search a Lance table's index, with no refinement: QUERIES OUT K PROBES DIR."""

import sys

import lance
import numpy as np

queries, out, k, probes, folder = sys.argv[1:]
table, how = lance.dataset(folder), {"column": "vector", "k": int(k), "nprobes": int(probes)}
found = (
    table.to_table(["id", "_distance"], nearest=how | {"q": query})["id"].to_numpy()
    for query in np.load(queries).astype(np.float32)
)
np.savez(out, ids=list(found))
