"""A user's filter, as the rows that it allows."""

from __future__ import annotations

import os
from collections.abc import Set
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from ..errors import InputError, notice
from ..kernels.arrays import Host, ceil_div
from ..stages.bitset import Bitset
from ..stages.selection.sides import Held
from ..storage.conditions import Condition
from ..storage.ids import Ids, as_bytes
from ..storage.index import StoredIndex
from ..storage.sources import FILTER, exact_ids, open_array

_FORMS = "give a boolean mask, a bitset of uint32 words, or a list of ids as int64 or strings"


class Filter(NamedTuple):
    """A row must pass both."""

    rows: Any = None  # a mask, a bitset or ids
    where: str | None = None

    def __bool__(self) -> bool:
        return self.rows is not None or self.where is not None

    def allowed(self, index: StoredIndex) -> Bitset | None:
        given = None if self.rows is None else _given(index, self.rows)
        if self.where is None:
            return given
        manifest, condition, held = index.manifest, Condition.parse(self.where), Held(index, None)
        condition.check(manifest.attributes)

        def mask(start: int, stop: int) -> Host:
            met = condition.mask(
                manifest.attributes, lambda name: held.attribute(name, start, stop)
            )
            return met & given.mask(start, stop) if given else met

        return Bitset.of_masks(starmap(mask, manifest.blocks), manifest.rows)


def _given(index: StoredIndex, given: Any) -> Bitset:
    """A mask or a bitset goes by position. Listed ids that the index lacks are passed over."""
    values, ids, manifest = _values(given), Ids(index), index.manifest
    length = ids.position_count
    positions = (ids.positions(ids.source_rows(*block)) for block in manifest.blocks)
    if values.dtype == bool:
        _require_length(values, length, f"a mask needs a value for each of {length:,} rows")
        return Bitset.of_masks((values[at] for at in positions), manifest.rows)
    if values.dtype == np.uint32:
        words = ceil_div(length, 32)
        _require_length(values, words, f"uint32 is a bitset, which needs {words:,} words")
        return Bitset.of_masks(
            (values[at >> 5] >> (at & 31) & 1 == 1 for at in positions), manifest.rows
        )
    if len(values) == 0:
        return Bitset.of_masks([], manifest.rows)
    return _listed(ids, values, manifest.rows)


def _listed(ids: Ids, values: Host, rows: int) -> Bitset:
    if ids.are_text == (values.dtype.kind in "iu"):
        form = "strings" if ids.are_text else "integers"
        raise InputError(f"the index's ids are {form}; list those")
    if ids.are_text:
        listed = np.unique(as_bytes(values))
    else:
        listed = np.unique(np.where(values > 2**63 - 1, -1, values.astype(np.int64)))
    masks = (listed[listed[:-1].searchsorted(stored)] == stored for stored in ids.stream())
    return Bitset.of_masks(masks, rows)


def _values(given: Any) -> Host:
    if isinstance(given, str | os.PathLike):
        source = open_array(given, None, FILTER)
        notice(*source.notices)
        values = source.read(0, source.rows).reshape(source.shape) if source.rows else np.array([])
    else:
        try:
            values = exact_ids(list(given) if isinstance(given, Set) else given, FILTER)
        except InputError:
            raise
        except (TypeError, ValueError):
            raise InputError(f"the filter is not an array; {_FORMS}") from None
    if values.shape == (0,) and values.dtype.kind == "f":
        return values.astype(np.int64)
    if values.ndim != 1 or values.dtype.kind not in "biuUSOT" or _holds_lists(values):
        raise InputError(f"the filter holds {values.dtype} in the shape {values.shape}; {_FORMS}")
    return values


def _holds_lists(values: Host) -> bool:
    return values.dtype == object and any(isinstance(each, list | tuple) for each in values)


def _require_length(values: Host, length: int, rule: str) -> None:
    if len(values) != length:
        raise InputError(f"the filter has {len(values):,} values, but {rule}; {_FORMS}")
