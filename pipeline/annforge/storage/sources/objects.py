"""Arrays, series and lists that are given in Python."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host
from .base import Source
from .choice import ArrayChoice
from .guards import guarded, is_instance, is_stored
from .packing import Packing, unpacked


def open_object(values: Any, wanted: ArrayChoice) -> Source:
    name = wanted.role
    wanted.require_whole(name)
    if hasattr(values, "toarray"):
        raise InputError(f"{name} is a sparse matrix; make it dense with toarray()")
    if is_instance(values, "xarray", "DataArray"):
        values = values.variable
    elif not _slices(values) or (isinstance(values, np.ndarray) and values.dtype == object):
        values = _vectors(values, name) if wanted.vectors else exact_ids(values, name)
    if any(size != size for size in values.shape):
        raise InputError(f"{name} has an unknown length; call its compute_chunk_sizes() first")
    source = ArraySource(guarded(values), name)
    return unpacked(source, Packing.of(values)) if is_stored(values) else source


def _slices(values: Any) -> bool:
    """Whether it has one of NumPy's types, and slices by position."""
    if not hasattr(values, "shape") or not hasattr(values, "dtype") or hasattr(values, "to_list"):
        return False  # the last is a series or an index
    try:
        np.dtype(values.dtype)
    except TypeError:
        return False
    return True


def _vectors(values: Any, name: str) -> Host:
    try:
        if hasattr(values, "dtype"):
            values = on_host(values)
            return np.stack(values) if values.dtype.hasobject and values.ndim == 1 else values
        return np.asarray(values, np.float32)
    except (TypeError, ValueError):
        raise InputError(
            f"{name} must be a path, or a 2-D array of numbers with rows of one length"
        ) from None


def exact_ids(given: Any, name: str) -> Host:
    """Ids as an array. NumPy would turn a mixture into floats or strings, and drop a last NUL."""
    if np.ma.isMaskedArray(given) and np.ma.is_masked(given):
        raise InputError(f"part of {name} is masked; give every entry a value")
    listed = isinstance(given, list | tuple)
    values = np.array(given, object) if listed else on_host(given)
    if values.dtype != object:
        return values
    items = [str(each) if isinstance(each, uuid.UUID) else each for each in values.flat]
    types = set(map(type, items))
    integers = {each for each in types if issubclass(each, int | np.integer) and each is not bool}
    if types == integers:
        alike = len(types) == 1 and isinstance(items[0], np.integer)
        return (np.array(items) if alike else _integers(items, name)).reshape(values.shape)
    if integers:
        at = next(at for at, each in enumerate(items) if type(each) not in integers)
        raise InputError(
            f"entry {at} of {name} is {items[at]!r:.60}, and others are integers; "
            "give only integers, or only strings"
        )
    numbers = all(issubclass(each, bool | float | np.bool_ | np.floating) for each in types)
    strings = all(issubclass(each, str) for each in types)
    plain = numbers or (listed and strings and "\0" not in "".join(items))
    return (np.array(items) if plain else np.fromiter(items, object)).reshape(values.shape)


def _integers(given: list[Any], name: str) -> Host:
    items = list(map(int, given))
    for dtype in (np.int64, np.uint64):
        with suppress(OverflowError):
            return np.array(items, dtype)
    raise InputError(
        f"{max(items, key=abs)}, in {name}, does not fit in int64; give such ids as strings"
    )


class ArraySource(Source):
    """A NumPy, Dask, Zarr or CuPy array, or anything else that slices like one."""

    shared = False

    def __init__(self, values: Any, name: str) -> None:
        super().__init__(name, tuple(values.shape), np.dtype(values.dtype))
        self._values = values
        self._nullable = np.ma.isMaskedArray(getattr(values, "_meta", values))
        self.chunk = getattr(values, "chunksize", None) or getattr(values, "chunks", None) or (1, 1)
        if not isinstance(self.chunk[0], int):  # xarray lists the size of every chunk
            self.chunk = values.data.chunksize
        lazy = getattr(values, "_data", values)  # xarray keeps its array there
        self.dask_array = lazy if is_instance(lazy, "dask.array", "Array") else None

    def converter(self) -> Callable[[Any, int], Host]:
        """Does to values that a worker has computed, from some row on, what `read` would do."""
        bare = copy.copy(self)
        bare._values = bare.dask_array = None
        return lambda values, start: bare._as_given(bare._unmasked(values, start))

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        return self._unmasked(_computed(self._values[self._window(start, stop, columns)]), start)

    def _unmasked(self, values: Any, start: int) -> Host:
        if not np.ma.isMaskedArray(values):
            return on_host(values)
        masked = np.asarray(np.ma.getmaskarray(values).reshape(len(values), -1).any(axis=1))
        return self._with_nulls(values.data, masked, start, "is masked")

    def identity(self) -> str:
        return self._digest() if isinstance(self._values, np.ndarray) else super().identity()


def _computed(values: Any) -> Any:
    return values.compute() if hasattr(values, "compute") else values


def on_host(values: Any) -> Host:
    """A NumPy array, which is computed if it was lazy, and fetched if it was on a GPU."""
    values = _computed(values)
    return np.asarray(values.get() if hasattr(values, "__cuda_array_interface__") else values)
