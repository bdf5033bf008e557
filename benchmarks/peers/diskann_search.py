"""Search DiskANN folders with diskannpy: QUERIES OUT memory|disk K WIDTH,... REPEATS DIR...

Saves ids, distances and the least seconds, by [folder, width]. Folders take turns, so that a
slow spell of the machine falls on them alike.
"""

import sys
import time

import diskannpy
import numpy as np

queries, out, layout, k, widths, repeats, *folders = sys.argv[1:]
widths = [int(width) for width in widths.split(",")]
shape = len(folders), len(widths)


def load(folder):
    code = np.fromfile(f"{folder}/ann_metadata.bin", np.uint64)[0]
    asked = np.load(queries).astype((np.float32, np.int8, np.uint8)[code])
    if layout == "disk":  # it hangs with fewer than two threads
        return diskannpy.StaticDiskIndex(folder, num_threads=2, num_nodes_to_cache=0), asked
    return diskannpy.StaticMemoryIndex(folder, 1, initial_search_complexity=max(widths)), asked


loaded = [load(folder) for folder in folders]
ids = np.empty((*shape, len(loaded[0][1]), int(k)), np.int64)
distances, seconds = np.empty(ids.shape), np.full(shape, np.inf)
for _ in range(int(repeats)):
    for w, width in enumerate(widths):
        for f, (index, asked) in enumerate(loaded):
            began = time.perf_counter()
            ids[f, w], distances[f, w] = index.batch_search(asked, int(k), width, num_threads=1)
            seconds[f, w] = min(seconds[f, w], time.perf_counter() - began)
np.savez(out, ids=ids, distances=distances, seconds=seconds)
