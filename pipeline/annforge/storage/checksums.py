"""CRC-32C checksums of arrays, of ranges of files, and of JSON records."""

from __future__ import annotations

import ctypes
import json
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cache, lru_cache
from typing import Any

import google_crc32c
import numpy as np

from ..kernels.arrays import Host
from .files import Location, read_into

_READ_BYTES, _WORTH_THE_CALL = 2**23, 2**18
_SEAL = "checksum"
_POLYNOMIAL, _ONE = 0x82F63B78, 1 << 31  # with the highest power in the lowest bit


def bytes_of(data: bytes | Host) -> Host:
    """The bytes as an array, which is a view if the values are contiguous."""
    return np.frombuffer(data, np.uint8) if isinstance(data, bytes) else data.ravel().view(np.uint8)


def checksum(data: bytes | Host, before: int = 0) -> int:
    """`before` is the checksum of what comes before these bytes."""
    data = bytes_of(data)
    if len(data) >= _WORTH_THE_CALL and (extend := _extend_without_gil()):
        return extend(before, data.ctypes.data, len(data))
    return google_crc32c.extend(before, data)


@cache
def _extend_without_gil() -> Callable[[int, int, int], int] | None:
    """The library's C function. Its Python wrapper would keep a worker's other threads waiting."""
    with suppress(AttributeError, OSError):
        kinds = ctypes.c_uint32, ctypes.c_uint32, ctypes.c_void_p, ctypes.c_size_t
        library = ctypes.CDLL(google_crc32c._crc32c.__file__)
        return ctypes.CFUNCTYPE(*kinds)(("crc32c_extend", library))
    return None


def combined(parts: Iterable[tuple[int, int]]) -> int:
    """The checksum of some bytes, from the checksum and the size of each of their parts."""
    total = 0
    for of_part, size in parts:
        total = _product(total, _power(8 * size)) ^ of_part
    return total


def _product(first: int, second: int) -> int:
    """Multiplies two polynomials over GF(2), modulo the CRC's polynomial."""
    total = 0
    for bit in reversed(range(32)):
        total ^= second * (first >> bit & 1)
        second = second >> 1 ^ _POLYNOMIAL * (second & 1)
    return total


@lru_cache(4096)
def _power(exponent: int) -> int:
    """Gives x to this power. Appending a bit to a message multiplies its CRC by x."""
    if exponent < 32:
        return _ONE >> exponent
    half = _power(exponent // 2)
    return _product(_product(half, half), _ONE >> exponent % 2)


def file_checksum(file: Location, start: int, size: int) -> int | None:
    """None if the file lacks any of that range."""
    found, buffer = 0, np.empty(min(size, _READ_BYTES), np.uint8)
    try:
        for at in range(0, size, _READ_BYTES):
            wanted = buffer[: size - at]
            if read_into(file, start + at, wanted) < len(wanted):
                return None
            found = checksum(wanted, found)
    except (FileNotFoundError, NotADirectoryError):
        return None
    return found


def as_hex(checksums: Any) -> str:
    """Eight digits for each, which keeps a long list small in JSON."""
    return np.array(checksums, ">u4").tobytes().hex()


def from_hex(text: str) -> list[int]:
    return np.frombuffer(bytes.fromhex(text), ">u4").tolist()


def sealed(record: dict[str, Any]) -> dict[str, Any]:
    """Adds a checksum of the contents, which outlives a change of spacing or of key order."""
    contents = json.loads(json.dumps({key: record[key] for key in record if key != _SEAL}))
    text = json.dumps(contents, sort_keys=True, separators=(",", ":"))
    return contents | {_SEAL: as_hex([checksum(text.encode())])}


def is_sealed(record: Any) -> bool:
    return isinstance(record, dict) and record.get(_SEAL) == sealed(record)[_SEAL]
