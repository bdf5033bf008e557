"""Faiss's own build of a .npy file: BASE DIR FACTORY_STRING [SuperKMeans|two-level]."""

import os
import sys
from pathlib import Path

# The wheel's OpenBLAS falls back to SSE3 on a processor that is newer than itself.
if "avx512f" in Path("/proc/cpuinfo").read_text():
    os.environ.setdefault("OPENBLAS_CORETYPE", "SkylakeX")

import faiss
import numpy as np

base, folder = np.load(sys.argv[1]).astype(np.float32, copy=False), Path(sys.argv[2])
index = faiss.index_factory(base.shape[1], sys.argv[3])
if hasattr(index, "hnsw"):
    index.hnsw.efConstruction = 128
if sys.argv[4:] == ["SuperKMeans"]:
    index.cp.use_super_kmeans = True
if sys.argv[4:] == ["two-level"]:
    from faiss.contrib.clustering import train_ivf_index_with_2level

    train_ivf_index_with_2level(index, base)
else:
    index.train(base)
index.add(base)
folder.mkdir(parents=True, exist_ok=True)
faiss.write_index(index, str(folder / "index.faiss"))
