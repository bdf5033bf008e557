"""Asks a real engine: REQUEST.json QUERIES.npy OUT.npy. It runs in that engine's own Python.

So it imports nothing of annforge, and keeps to Python 3.9. -1 pads the labels that it saves.
"""

from __future__ import annotations

import json
import sys
from importlib import import_module
from typing import Any

import numpy as np


def labels_of(request: dict[str, Any], queries: Any) -> Any:
    name, folder, k, settings = (request[key] for key in ("format", "folder", "k", "settings"))
    engine = import_module(request["module"])
    if name == "faiss":
        index = engine.read_index(f"{folder}/index.faiss")
        for setting, value in settings.items():
            engine.ParameterSpace().set_index_parameter(index, setting, value)
        lists = engine.try_extract_index_ivf(index)
        if graph := lists and getattr(engine.downcast_index(lists.quantizer), "hnsw", None):
            graph.efSearch = max(64, 2 * lists.nprobe)  # as an export with that nprobe has it
        labels = index.search(queries, k)[1]
    elif name == "hnswlib":
        index = engine.Index(request["metric"], queries.shape[1])
        index.load_index(f"{folder}/index.bin")
        index.set_ef(settings["ef"])
        labels = index.knn_query(queries, k)[0]
    elif name == "scann":
        index = engine.scann_ops_pybind.load_searcher(folder)
        labels, scores = index.search_batched(queries, final_num_neighbors=k, **settings)
        labels = np.where(np.isnan(scores), -1, labels.astype(np.int64))
    else:
        width = max(k, settings["complexity"])
        if name == "diskann":
            index = engine.StaticMemoryIndex(folder, 0, width)
        else:
            index = engine.StaticDiskIndex(folder, num_threads=2, num_nodes_to_cache=0)
        if code := int(np.fromfile(f"{folder}/ann_metadata.bin", "<u8")[0]):
            limits = np.iinfo(("int8", "uint8")[code - 1])
            queries = np.rint(queries).clip(limits.min, limits.max).astype(limits.dtype)
        labels = index.batch_search(queries, k, width, 2)[0]
    return labels.astype(np.int64)


if __name__ == "__main__":
    with open(sys.argv[1], encoding="utf-8") as file:
        found = labels_of(json.load(file), np.load(sys.argv[2]))
    np.save(sys.argv[3], found)
