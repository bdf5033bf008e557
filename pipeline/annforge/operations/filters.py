"""A user's filter, as the rows that it allows."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from ..errors import InputError
from ..kernels.arrays import Host
from ..stages.allowed import Allowed, unpacked
from ..storage.index import StoredIndex
from ..storage.sources import on_host, open_array

_FORMS = "give a boolean mask, a bitset of uint32 words, or a list of ids as int64"


def read_filter(index: StoredIndex, given: Any) -> Allowed | None:
    """A mask or a bitset goes by position. Listed ids that the index lacks are passed over."""
    if given is None:
        return None
    values, rows, blocks = _values(given), index.manifest.rows, index.manifest.blocks
    if values.dtype == bool:
        _require_length(values, rows, f"a mask needs a value for each of {rows:,} rows")
        return Allowed.of_masks((values[start:stop] for start, stop in blocks), rows)
    if values.dtype == np.uint32:
        words = -(-rows // 32)
        _require_length(values, words, f"uint32 is a bitset, which needs {words:,} words")
        bits = np.ascontiguousarray(values)
        return Allowed.of_masks((unpacked(bits, *block) for block in blocks), rows)
    listed = np.unique(values[values <= 2**63 - 1].astype(np.int64))
    listed = np.append(listed, listed[-1] if len(listed) else -1)
    held = index.arrays.stream("ids") if index.manifest.ids else (np.arange(*b) for b in blocks)
    return Allowed.of_masks(
        ((listed[listed[:-1].searchsorted(ids)] == ids).ravel() for ids in held), rows
    )


def _values(given: Any) -> Host:
    if isinstance(given, str | os.PathLike):
        source = open_array(given, None, "the filter")
        values = source.read(0, source.rows).reshape(source.shape) if source.rows else np.array([])
    else:
        try:
            values = on_host(sorted(given) if isinstance(given, set | frozenset) else given)
        except (TypeError, ValueError):
            raise InputError(f"the filter is not an array; {_FORMS}") from None
    if values.shape == (0,) and values.dtype.kind == "f":
        return values.astype(np.int64)
    if values.ndim != 1 or values.dtype.kind not in "biu":
        raise InputError(f"the filter holds {values.dtype} in the shape {values.shape}; {_FORMS}")
    return values


def _require_length(values: Host, length: int, rule: str) -> None:
    if len(values) != length:
        raise InputError(f"the filter has {len(values):,} values, but {rule}; {_FORMS}")
