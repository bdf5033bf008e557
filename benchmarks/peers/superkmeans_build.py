"""SuperKMeans's centroids and labels of a .npy file: BASE DIR LISTS flat|hierarchical QUANTIZER."""

import sys
from pathlib import Path

import numpy as np
from superkmeans import SuperKMeans

base, folder = np.load(sys.argv[1]).astype(np.float32, copy=False), Path(sys.argv[2])
kmeans = SuperKMeans(int(sys.argv[3]), base.shape[1], sys.argv[4] == "hierarchical", sys.argv[5])
centroids = kmeans.train(base)
folder.mkdir(parents=True)
np.save(folder / "labels.npy", kmeans.assign_training_points(base, centroids))
np.save(folder / "centroids.npy", centroids)
