"""The labels of a filtered graph: the values of one attribute, numbered in their order."""

from __future__ import annotations

import numpy as np

from ..kernels.arrays import Host
from .attributes import shown

NAMES, SIZES, ENTRIES = "label_names", "label_sizes", "label_entries"


def distinct_labels(values: Host, type_: str) -> tuple[list[list[bytes]], Host]:
    """The labels that each distinct encoded value gives a row, and which value each row has."""
    distinct, places = np.unique(values, return_inverse=True)
    lists = (each if isinstance(each, list) else [each] for each in shown(distinct, type_))
    return [
        sorted({str(x).encode() for x in each if x not in (None, "")}) for each in lists
    ], places


def label_numbers(values: Host, type_: str, names: Host, most: int) -> Host:
    """`most` for each row, with -1 in the last places. `names` is the stored array."""
    lists, places = distinct_labels(values, type_)
    table = np.array([[*each, *[b""] * (most - len(each))] for each in lists], "S")
    return np.where(table == b"", -1, as_texts(names).searchsorted(table)).astype(np.int32)[places]


def as_texts(padded: Host) -> Host:
    return np.ascontiguousarray(padded).view(f"S{padded.shape[1]}")[:, 0]
