"""diskannpy's own memory build, from a .npy file to its files: BASE DIR METRIC R L THREADS."""

import sys
from pathlib import Path

import diskannpy
import numpy as np

base, folder, metric, degree, complexity, threads = sys.argv[1:]
Path(folder).mkdir(parents=True)
diskannpy.build_memory_index(
    np.load(base),
    distance_metric=metric,
    index_directory=folder,
    graph_degree=int(degree),
    complexity=int(complexity),
    alpha=1.2,
    num_threads=int(threads),
    index_prefix="ann",
)
