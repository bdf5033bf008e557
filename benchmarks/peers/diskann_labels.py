"""Search by label with diskannpy: QUERIES OUT WIDTH DIR LABEL... It saves ids, by label."""

import sys

import diskannpy
import numpy as np

queries, out, width, folder, *labels = sys.argv[1:]
index = diskannpy.StaticMemoryIndex(folder, 1, int(width), enable_filters=True)
asked = np.load(queries)
found = [[index.search(q, 10, int(width), filter_label=each)[0] for q in asked] for each in labels]
np.savez(out, ids=np.array(found))
