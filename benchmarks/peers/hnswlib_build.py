"""hnswlib's own build at M 32 and efConstruction 128, from a .npy file: BASE DIR."""

import sys
from pathlib import Path

import hnswlib
import numpy as np

base, folder = np.load(sys.argv[1]).astype(np.float32, copy=False), Path(sys.argv[2])
index = hnswlib.Index("l2", base.shape[1])
index.init_index(len(base), M=32, ef_construction=128)
index.add_items(base)
folder.mkdir(parents=True, exist_ok=True)
index.save_index(str(folder / "index.bin"))
