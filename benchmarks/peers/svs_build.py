"""Intel SVS's own Vamana build of a .npy file: BASE DIR R L."""

import os
import sys
from pathlib import Path

import numpy as np
import svs

base, folder, degree, window = np.load(sys.argv[1]), Path(sys.argv[2]), *map(int, sys.argv[3:])
settings = svs.VamanaBuildParameters(alpha=1.2, graph_max_degree=degree, window_size=window)
index = svs.Vamana.build(settings, base, svs.DistanceType.L2, num_threads=os.cpu_count())
folder.mkdir(parents=True)
index.save(*(str(folder / part) for part in ("config", "graph", "data")))
