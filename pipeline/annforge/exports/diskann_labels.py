"""The files with which DiskANN's in-memory index searches by label. It numbers labels from 1."""

from __future__ import annotations

import json
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..kernels.arrays import Host
from ..storage.attributes import column_of
from ..storage.labels import ENTRIES, NAMES, SIZES, as_texts, label_numbers
from .format import Export, Files
from .parts import Part


def label_files(export: Export, prefix: str) -> Files:
    if NAMES not in (arrays := export.index.arrays):
        return {}
    names = [name.decode() for name in as_texts(arrays.read(NAMES)).tolist()]
    sizes, entries = (arrays.read(name)[:, 0].tolist() for name in (SIZES, ENTRIES))
    width = export.manifest.statistics["most_labels"] * (len(str(len(names))) + 1) + 1
    texts = {
        "labels_map.txt": "".join(f"{name}\t{n}\n" for n, name in enumerate(names, 1)),
        "labels_to_medoids.txt": "".join(f"{n}, {row}\n" for n, row in enumerate(entries, 1)),
        "label_metadata.json": json.dumps(dict(zip(names, sizes, strict=True))),
    }
    files: Files = {f"{prefix}_{name}": [Part.of(text.encode())] for name, text in texts.items()}
    files[f"{prefix}_labels.txt"] = [export.rows_part(width, partial(_lines, export, width))]
    return files


def _lines(export: Export, width: int, start: int, stop: int) -> Iterator[Host]:
    """They are equally long, so that tasks can share the file. DiskANN reads each up to a tab."""
    arrays, manifest, name = export.index.arrays, export.manifest, export.manifest.params["labels"]
    names, most = arrays.read(NAMES), manifest.statistics["most_labels"]
    for block in manifest.blocks.cover(start, stop):
        values = arrays.read_texts(column_of(name, manifest.attributes), *block)
        distinct, places = np.unique(values, return_inverse=True)
        numbers = label_numbers(distinct, manifest.attributes[name], names, most) + 1
        lines = (",".join(map(str, filter(None, row))) + "\t" for row in numbers.tolist())
        yield np.array([line.ljust(width - 1) + "\n" for line in lines], "S")[places].view(np.uint8)
