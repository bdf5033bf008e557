"""Picks one of the arrays, datasets or columns that a file holds."""

from __future__ import annotations

from collections.abc import Collection
from importlib.util import find_spec
from typing import NamedTuple

from ...errors import InputError
from ...settings import unknown
from ..files import Place

_USUAL = {"the source": "train", "the queries": "test", "the ground truth": "neighbors"}


class Wanted(NamedTuple):
    array: str | None
    role: str  # as messages name it

    def among(self, path: Place, names: Collection[str], likely: Collection[str]) -> str:
        """`likely` are those that could be vectors."""
        if self.array is not None:
            if self.array.strip("/") not in names:
                raise unknown(f"array in {path}:", self.array, sorted(names))
            return self.array.strip("/")
        if {"train", "test"} <= set(likely) and _USUAL.get(self.role) in names:  # ann-benchmarks
            return _USUAL[self.role]
        if len(likely) != 1:
            found = ", ".join(sorted(likely)) or f"none, among: {', '.join(sorted(names))}"
            raise InputError(
                f"{path} must hold one array of vectors (found: {found}); use --array NAME"
            )
        return next(iter(likely))

    def require_whole(self, name: object) -> None:
        if self.array is not None:
            flag = "--ids" if self.role == "the ids" else "--array"
            raise InputError(f"{name} is a single array, with no {self.array!r} in it; drop {flag}")


def require_reader(module: str, path: Place, extra: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{path} needs {module}; install annforge with its extra {extra}, or all")
