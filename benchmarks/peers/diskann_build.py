"""diskannpy's own build, from a .npy file to its files: BASE DIR METRIC R L THREADS [PQ_BYTES].

With PQ_BYTES it builds the SSD index, and otherwise the in-memory one.
"""

import sys
from pathlib import Path

import diskannpy
import numpy as np

base, folder, metric, degree, complexity, threads, *pq_bytes = sys.argv[1:]
Path(folder).mkdir(parents=True)
rows = np.load(base)
settings = {
    "distance_metric": metric,
    "index_directory": folder,
    "graph_degree": int(degree),
    "complexity": int(complexity),
    "num_threads": int(threads),
}
if pq_bytes:
    serving_gib = (int(pq_bytes[0]) + 0.5) * len(rows) / 2**30
    diskannpy.build_disk_index(
        rows, search_memory_maximum=serving_gib, build_memory_maximum=16, **settings
    )
else:
    diskannpy.build_memory_index(rows, alpha=1.2, **settings)
