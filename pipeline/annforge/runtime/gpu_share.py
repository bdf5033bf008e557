"""Several tasks share a worker's GPU, so that some read and write while another computes.

A task has its claim on the device's memory from start to end, unless its stage has `host_bytes`.
Then it has it only within `holding_gpu`, and a task that needs the whole GPU can still be read
ahead, and be written behind the next.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from typing import NamedTuple

from ..kernels.probe import release_gpu
from ..storage.stage_cache import forget_cached
from .budget import MemoryGate


class Claim(NamedTuple):
    size: int
    usable: int
    whole_task: bool


_gate = MemoryGate()
_unclaimed: ContextVar[Claim | None] = ContextVar("claim", default=None)


@contextmanager
def sharing_gpu(claim: Claim | None) -> Iterator[None]:
    """Wraps a task. One that runs on a CPU has no claim."""
    token = _unclaimed.set(claim)
    try:
        with holding_gpu() if claim and claim.whole_task else nullcontext():
            yield
    finally:
        _unclaimed.reset(token)


@contextmanager
def holding_gpu() -> Iterator[None]:
    """Waits until the device has room for this task. It must leave no large array there."""
    claim, token = _unclaimed.get(), _unclaimed.set(None)
    try:
        with _gate.admit(claim.size, claim.usable) if claim else nullcontext():
            yield
    finally:
        _unclaimed.reset(token)


def leave_gpu() -> None:
    """At the end of a job, in a process that goes on."""
    forget_cached()
    release_gpu()
