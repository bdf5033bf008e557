"""Time searches in Intel SVS: QUERIES OUT LAYOUT K WINDOW,... REPEATS DIR...

The last folder is its own. The others are DiskANN exports, whose graphs go into a copy of that.
"""

import re
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import svs
from turns import search_in_turns

queries, out, _, k, windows, repeats, *exports, own = sys.argv[1:]
_HEADER = 1024  # bytes, before each node's count and its slots


def load(folder):
    data = svs.VectorDataLoader(f"{own}/data")
    return svs.Vamana(f"{folder}/config", svs.GraphLoader(f"{folder}/graph"), data, num_threads=1)


def load_export(export):
    words = np.fromfile(f"{export}/ann", np.uint32)
    degree, entry, at = int(words[2]), int(words[3]), 6
    with tempfile.TemporaryDirectory() as folder:
        for part in ("config", "graph"):
            shutil.copytree(f"{own}/{part}", f"{folder}/{part}")
        (file,), (config,) = Path(folder).glob("graph/*.svs"), Path(folder).glob("config/*.toml")
        graph = np.memmap(file, np.uint32, "r+", _HEADER).reshape(-1, degree + 1)
        for node in graph:
            stop = at + 1 + int(words[at])
            node[: stop - at], at = words[at:stop], stop
        graph.flush()
        text, count = re.subn(r"entry_point = \d+", f"entry_point = {entry}", config.read_text())
        assert count == 1 and at == len(words)
        config.write_text(text)
        return load(folder)


def search(index, asked, window):
    index.search_window_size = window
    return index.search(asked, int(k))


(dtype,) = re.findall(r"eltype = .(\w+)", Path(own, "data/svs_config.toml").read_text())
indexes, asked = [*map(load_export, exports), load(own)], np.load(queries).astype(dtype)
windows = [int(each) for each in windows.split(",")]
np.savez(out, **search_in_turns(search, indexes, asked, windows, int(repeats)))
