"""Search DiskANN folders with diskannpy: QUERIES OUT LAYOUT,... K WIDTH,... REPEATS DIR...

A layout is memory or disk: one for all the folders, or one for each.
Saves ids, distances and seconds, by [folder, width].
"""

import sys
from itertools import cycle

import diskannpy
import numpy as np
from turns import search_in_turns

queries, out, layouts, k, widths, repeats, *folders = sys.argv[1:]
widths = [int(width) for width in widths.split(",")]


def load(folder, layout):
    dtype = (np.float32, np.int8, np.uint8)[np.fromfile(f"{folder}/ann_metadata.bin", np.uint64)[0]]
    if layout == "disk":  # it hangs with fewer than two threads
        return diskannpy.StaticDiskIndex(folder, num_threads=2, num_nodes_to_cache=0), dtype
    return diskannpy.StaticMemoryIndex(folder, 1, initial_search_complexity=max(widths)), dtype


def search(loaded, asked, width):
    index, dtype = loaded
    return index.batch_search(asked.astype(dtype), int(k), width, num_threads=1)


indexes = [load(*each) for each in zip(folders, cycle(layouts.split(",")))]
np.savez(out, **search_in_turns(search, indexes, np.load(queries), widths, int(repeats)))
