"""Picks one of the arrays, datasets or columns that a file holds."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any, NamedTuple

from ...errors import InputError, UnknownNameError
from ...settings import unknown
from ..files import Location

IDS, FILTER, GROUND_TRUTH = "the ids", "the filter", "the ground truth"
_ANN_BENCHMARKS = {"the source": "train", "the queries": "test", GROUND_TRUTH: "neighbors"}
_MOST_NAMED = 6
KnownWidth = Callable[[Location], int | None]  # of a file's rows, so that none need be read


class Member(NamedTuple):
    """An array, dataset or column."""

    ndim: int | None  # None: it cannot be read as an array
    floating: bool
    holds: str  # as messages describe it

    @classmethod
    def of(cls, array: Any) -> Member:
        shape = array.shape or ()
        return cls(len(shape), array.dtype.kind == "f", f"{array.dtype} in the shape {shape}")


class ArrayChoice(NamedTuple):
    """Which of a file's arrays to read: the one that the user named, or else by its role."""

    array: str | None
    role: str  # as messages name it
    known_width: KnownWidth | None = None

    @property
    def vectors(self) -> bool:
        return self.role not in (IDS, FILTER, GROUND_TRUTH)

    @property
    def _rank(self) -> int:
        return 1 if self.role in (IDS, FILTER) else 2

    def among(self, path: Location | str, members: Mapping[str, Member], remedy: str = "") -> str:
        """`remedy` is for a file with nothing that could be vectors."""
        if self.array is not None:
            if self.array.strip("/") not in members:
                raise unknown(f"array in {path}:", self.array, sorted(members))
            return self.array.strip("/")
        if {"train", "test"} <= {name for name, each in members.items() if each.ndim == 2} and (
            _ANN_BENCHMARKS.get(self.role) in members
        ):
            return _ANN_BENCHMARKS[self.role]
        likely = self._likely(members)
        if len(likely) == 1:
            return likely[0]
        what = "vectors" if self.vectors else "ids"
        if likely:
            alone = f"save {self.role} in a file with nothing else"
            raise InputError(
                f"{path} must hold one array of {what} (found: {', '.join(sorted(likely))}); "
                + ("use --array NAME" if self.role == "the source" else alone)
            )
        if any(name.rpartition("/")[2] == "indptr" for name in members):
            remedy = "that is a sparse matrix, so save it dense"
        remedy = (self.vectors and remedy) or f"save {self.role} as one {self._rank}-D array"
        raise InputError(f"{path} has no array of {what}: {_described(members)}; {remedy}")

    def _likely(self, members: Mapping[str, Member]) -> list[str]:
        tables = [name for name, each in members.items() if each.ndim == 2]
        if self.vectors:
            return tables
        tables = [name for name in tables if not members[name].floating]
        if self.role == GROUND_TRUTH:
            return tables
        found = [name for name, each in members.items() if each.ndim == 1] + tables
        named = [name for name in found if not name.startswith("__")]  # as pandas' indexes do
        return (
            [name for name in found if name.lower() in ("id", "ids", "custom_id")] or named or found
        )

    def require_whole(self, name: object) -> None:
        if self.array is not None:
            flag = "--ids" if self.role == IDS else "--array"
            error = UnknownNameError(
                f"{name} is a single array, with no {self.array!r} in it; drop {flag}"
            )
            error.name = self.array
            raise error


def _described(members: Mapping[str, Member]) -> str:
    """Lists the members, starting with those that are most like vectors."""
    ordered = sorted(members.items(), key=lambda pair: pair[1].ndim in (0, 1))
    texts = [f"{name} holds {each.holds}" for name, each in ordered]
    return some_of(texts) or "it holds nothing"


def some_of(names: list[str]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(names[:_MOST_NAMED]) + f" and {more:,} more" * (more > 0)


def require_reader(module: str, path: Location | str, extra: str) -> None:
    if find_spec(module) is None:
        raise InputError(f"{path} needs {module}; install annforge with its extra {extra}, or all")
