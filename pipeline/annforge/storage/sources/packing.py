"""Values that xarray and netCDF store as codes, under the CF conventions."""

from __future__ import annotations

import base64
import struct
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ...kernels.arrays import Host
from ..files import Location
from ..journal import key_of
from .base import Source
from .failures import parsing

_NAMES = ("scale_factor", "add_offset", "_FillValue", "missing_value", "_Unsigned")


class Packing(NamedTuple):
    scale: float = 1
    offset: float = 0
    missing: tuple[Any, ...] = ()  # the codes that stand for no value
    unsigned: bool = False

    @classmethod
    def of(cls, array: Any) -> Packing:
        """Reads the attributes of a Zarr array or an HDF5 dataset."""
        if array.dtype.kind not in "iuf":
            return cls()
        with parsing(f"the attributes of {array} do not describe packed values", "fix them"):
            found: Mapping[str, Any] = {n: array.attrs[n] for n in _NAMES if n in array.attrs}
            scale = float(np.asarray(found.get("scale_factor", 1)).item())
            offset = float(np.asarray(found.get("add_offset", 0)).item())
            codes = [_code(found.get("_FillValue")), *np.ravel(found.get("missing_value", []))]
            if "_ARRAY_DIMENSIONS" in array.attrs:  # in Zarr 2, xarray's _FillValue is Zarr's own
                fill = getattr(array, "fill_value", None)
                codes += [fill] if fill or (scale, offset) != (1, 0) else []
            with np.errstate(over="ignore"):
                typed = [np.asarray(code).astype(array.dtype) for code in codes if _is_number(code)]
            unsigned = array.dtype.kind == "i" and found.get("_Unsigned") in ("true", b"true")
        return cls(scale, offset, tuple(code.item() for code in typed), unsigned)

    @property
    def scales(self) -> bool:
        return (self.scale, self.offset) != (1, 0)


def _code(value: Any) -> Any:
    """In Zarr 3, xarray writes a float's bytes in Base64."""
    if isinstance(value, str):
        return struct.unpack("<d", base64.b64decode(value))[0]
    return np.asarray(value).item()


def _is_number(code: Any) -> bool:
    """NaN and infinity need no code, since they make a bad row anyway."""
    return isinstance(code, int | float | np.number) and bool(np.isfinite(code))


def unpacked(source: Source, packing: Packing) -> Source:
    return source if packing == Packing() else _Unpacked(source, packing)


class _Unpacked(Source):
    _nullable = True

    def __init__(self, codes: Source, packing: Packing) -> None:
        self._codes, self._packing = codes, packing
        self._code_dtype = np.dtype(f"u{codes.dtype.itemsize}") if packing.unsigned else codes.dtype
        dtype = np.dtype(np.float32) if packing.scales else self._code_dtype
        super().__init__(codes.name, codes.shape, dtype)
        self.path, self.array, self.shared = codes.path, codes.array, codes.shared
        self.chunk, self.notices, self.converted = codes.chunk, codes.notices, codes.converted
        self.stored_bytes = max(codes.stored_bytes, 8 * packing.scales)
        if packing.scales:
            self.converted = f"{codes.dtype} packed with scale_factor and add_offset"

    @property
    def locations(self) -> list[Location]:
        return self._codes.locations

    def identity(self) -> str:
        return key_of(self._codes.identity(), self._packing)

    def _read(self, start: int, stop: int, columns: slice) -> Host:
        codes, packing = self._codes.read(start, stop, columns), self._packing
        null = np.zeros(len(codes), bool)
        for code in self._as_codes(packing.missing):
            null |= (codes == code).any(axis=1)
        values = codes.view(self._code_dtype)
        if packing.scales:
            values = values * np.float64(packing.scale)
            values += packing.offset
        return self._with_nulls(values, null, start, "holds the _FillValue or missing_value")

    def _as_codes(self, values: tuple[Any, ...]) -> Host:
        with np.errstate(over="ignore"):  # float64 is read as float32
            return np.array(values, self._codes.dtype)
