"""What some tasks move and compute, which `annforge plan` adds up. Costs add and multiply.

Requests are those of object storage. On a file system they count the files that are opened.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple


class Routine(NamedTuple):
    """Something that rows go through, at a rate that a trial can measure."""

    prepare: Callable[..., Callable[[], object]]  # given kernels, rows and settings: what to time
    settings: tuple[Hashable, ...]
    multiply_adds: float  # for a row, roughly. They compare tasks where there is no trial.


@dataclass(frozen=True)
class Cost:
    read_bytes: float = 0
    written_bytes: float = 0
    reads: float = 0  # requests
    writes: float = 0
    work: Mapping[Routine, float] = field(default_factory=dict)  # the rows that go through each
    longest: float = 0  # the share that one task has, if they do not all have the same

    @property
    def requests(self) -> float:
        return self.reads + self.writes

    def __add__(self, other: Cost) -> Cost:
        routines = {**self.work, **other.work}
        return Cost(
            self.read_bytes + other.read_bytes,
            self.written_bytes + other.written_bytes,
            self.reads + other.reads,
            self.writes + other.writes,
            {each: self.work.get(each, 0) + other.work.get(each, 0) for each in routines},
            max(self.longest, other.longest),
        )

    def __mul__(self, times: float) -> Cost:
        return Cost(
            self.read_bytes * times,
            self.written_bytes * times,
            self.reads * times,
            self.writes * times,
            {routine: rows * times for routine, rows in self.work.items() if times},
            self.longest,
        )

    __rmul__ = __mul__


FREE = Cost()


def reads(size: float, requests: float = 1) -> Cost:
    return Cost(read_bytes=size, reads=requests)


def writes(size: float, requests: float = 1) -> Cost:
    return Cost(written_bytes=size, writes=requests)
