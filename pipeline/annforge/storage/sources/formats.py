"""What a file is, by its first bytes and its name; and what to say of one that is not read."""

from __future__ import annotations

import re
from typing import NoReturn

from ...errors import InputError
from ..files import Location
from .text import encoding_of

_RAW = (".fbin", ".f16bin", ".u8bin", ".i8bin", ".ibin", ".fvecs", ".bvecs", ".ivecs")
# Each suffix that is read, and the usual one of its format.
SUFFIXES = {
    **{suffix: suffix for suffix in (".npy", ".npz")},
    **dict.fromkeys((".parquet", ".pq", ".parq"), ".parquet"),
    **dict.fromkeys((".h5", ".hdf5"), ".h5"),
    **{suffix: suffix for suffix in _RAW},
}
# In a folder these count only where the others are absent, since notes often have them.
SPARE_SUFFIXES = {
    **dict.fromkeys((".csv", ".tsv"), ".csv"),
    **dict.fromkeys((".jsonl", ".ndjson"), ".jsonl"),
    **dict.fromkeys((".arrow", ".arrows", ".feather", ".ipc"), ".arrow"),
    ".safetensors": ".safetensors",
}
_SIGNATURES = {b"\x93NUMPY": ".npy", b"PK\x03\x04": ".npz", b"PAR1": ".parquet", b"\x89HDF": ".h5"}
_LFS_POINTER = b"version https://git-lfs"
_COMPRESSED = "a compressed file"
# The suffixes and the first bytes of formats that are not read.
_OTHERS: dict[str, tuple[str, tuple[bytes, ...]]] = {
    "JSON": (".json", ()),
    "plain text": (".txt .vec", ()),
    "a web page": (".html .htm", (b"<!DOCTYPE", b"<!doctype", b"<html")),
    "the first version of Feather": ("", (b"FEA1",)),
    "ORC": (".orc", (b"ORC",)),
    "Avro": (".avro", (b"Obj\x01",)),
    "Lance": (".lance", ()),
    "encrypted Parquet": ("", (b"PARE",)),
    "a pickle": (".pkl .pickle .pt .pth .joblib", (b"\x80\x02", b"\x80\x04\x95", b"\x80\x05\x95")),
    "a database": (".db .sqlite .duckdb", (b"SQLite format 3",)),
    "a MATLAB file": (".mat", (b"MATLAB",)),
    "classic netCDF": ("", (b"CDF\x01", b"CDF\x02", b"CDF\x05")),
    "a spreadsheet": (".xlsx .xls", ()),
    _COMPRESSED: (
        ".gz .tgz .tar .bz2 .xz .zst .zip",
        (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"),
    ),
}


def suffix_of(name: str) -> str:
    _, dot, suffix = name.rpartition(".")
    return dot and dot + suffix.lower()


def other_format(name: str) -> str | None:
    """Names a format that is not read, going by the file's name alone."""
    suffix = suffix_of(name)
    return next(
        (kind for kind, (suffixes, _) in _OTHERS.items() if suffix in suffixes.split()), None
    )


def signed_format(path: Location) -> str | None:
    """The usual suffix of the format that a file's first bytes show, if it is read."""
    return _signed(_head(path))


def format_of(path: Location, of_ids: bool = False) -> str:
    """The usual suffix of a file's format. Its first bytes count for more than its name."""
    head, named = _head(path), SUFFIXES.get(suffix_of(path.name))
    if head.startswith(_LFS_POINTER):
        raise InputError(f"{path} is a Git LFS pointer, not the file itself; run git lfs pull")
    if named in _RAW:  # these have no signature
        return named
    if signed := _signed(head):
        return signed
    if not head:
        raise InputError(f"{path} is empty, with 0 bytes; check that its writer finished")
    kind = next((kind for kind, (_, marks) in _OTHERS.items() if head.startswith(marks)), None)
    if head.startswith((b"ARROW1", b"\xff\xff\xff\xff")):
        return ".arrow"
    if not kind and (spare := SPARE_SUFFIXES.get(suffix_of(path.name))):
        return spare
    kind, (encoding, start) = kind or other_format(path.name), encoding_of(head)
    text = head[start:].decode(encoding, errors="ignore")
    if not kind and not re.search(r"[\x00-\x08\x0e-\x19]", text):
        kind = "plain text"
    if kind == "JSON" and re.match(r'\s*\{ *"', text):
        return ".jsonl"
    if kind == "plain text" and of_ids and not named:
        return ".txt"
    if kind:
        raise InputError(f"{path} is {kind}, {not_read(kind)}")
    if named:
        return named
    raise InputError(
        f"{path} is in no format that annforge knows; if it is one of {', '.join(_RAW)}, give it "
        "that suffix, and otherwise convert it to Parquet, .npy, HDF5 or Zarr"
    )


def not_read(kind: str) -> str:
    convert = "convert it to Parquet, .npy, HDF5 or Zarr"
    return f"which annforge does not read; {'unpack it' if kind == _COMPRESSED else convert}"


def refuse_archive(path: Location, members: list[str]) -> NoReturn:
    """Says what a zip file with no .npy file in it is, and what to do with it."""
    names = {member.rpartition("/")[2] for member in members}
    if names & {"zarr.json", ".zarray"}:
        raise InputError(f"{path} is a zipped Zarr store; unzip it, and give the folder")
    kind = "a PyTorch file" if "data.pkl" in names else other_format(path.name) or _COMPRESSED
    raise InputError(f"{path} is {kind}, {not_read(kind)}")


def _head(path: Location) -> bytes:
    with path.open("rb") as file:
        return file.read(256)


def _signed(head: bytes) -> str | None:
    return next((suffix for mark, suffix in _SIGNATURES.items() if head.startswith(mark)), None)
