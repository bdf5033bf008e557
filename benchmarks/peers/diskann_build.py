"""diskannpy's own build of a .npy file: BASE DIR METRIC R L THREADS [PQ_BYTES BUILD_GIB].

With the last two it builds the SSD index, and otherwise the in-memory one. In their place, a
JSON file with a list of labels for each row makes that a filtered index.
"""

import json
import sys
from pathlib import Path

import diskannpy
import numpy as np

base, folder, metric, degree, complexity, threads, *disk = sys.argv[1:]
Path(folder).mkdir(parents=True)
rows = np.load(base)
settings = {
    "distance_metric": metric,
    "index_directory": folder,
    "graph_degree": int(degree),
    "complexity": int(complexity),
    "num_threads": int(threads),
}
if len(disk) == 1:
    labels = json.loads(Path(disk[0]).read_text())
    diskannpy.build_memory_index(
        rows, alpha=1.2, filter_labels=labels, filter_complexity=int(complexity), **settings
    )
elif disk:
    serving_gib = (int(disk[0]) + 0.5) * len(rows) / 2**30
    diskannpy.build_disk_index(
        rows, search_memory_maximum=serving_gib, build_memory_maximum=float(disk[1]), **settings
    )
else:
    diskannpy.build_memory_index(rows, alpha=1.2, **settings)
