"""pynndescent's graph, from a .npy file to DIR/neighbors.npy: BASE DIR K."""

import sys
from pathlib import Path

import numpy as np
from pynndescent import NNDescent

base, folder = np.load(sys.argv[1]).astype(np.float32, copy=False), Path(sys.argv[2])
ids, distances = NNDescent(base, n_neighbors=int(sys.argv[3]) + 1).neighbor_graph  # one is itself
folder.mkdir(parents=True, exist_ok=True)
np.save(folder / "neighbors.npy", ids[:, 1:])
np.save(folder / "distances.npy", distances[:, 1:])
