"""Just enough of the protobuf wire format to write ScaNN's three messages."""

from __future__ import annotations

import struct

from ..kernels.arrays import Host

MOST_BYTES = 2**31 - 1  # no parser reads a longer message
_VARINT, _LENGTH, _FLOAT = 0, 2, 5


def _varint(value: int) -> bytes:
    out = bytearray()
    while value >= 0x80:
        out.append(value & 0x7F | 0x80)
        value >>= 7
    return bytes([*out, value])


def integer(field: int, value: int) -> bytes:
    """Also for a bool or an enum."""
    return _varint(field << 3 | _VARINT) + _varint(int(value))


def real(field: int, value: float) -> bytes:
    return _varint(field << 3 | _FLOAT) + struct.pack("<f", value)


def message(field: int, *parts: bytes) -> bytes:
    """Also for a string."""
    body = b"".join(parts)
    return _varint(field << 3 | _LENGTH) + _varint(len(body)) + body


def message_bytes(field: int, body_bytes: int) -> int:
    return len(_varint(field << 3 | _LENGTH) + _varint(body_bytes)) + body_bytes


def floats(field: int, values: Host) -> bytes:
    return message(field, values.astype("<f4").tobytes())
