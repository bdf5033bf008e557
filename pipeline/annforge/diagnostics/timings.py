"""Times small builds and searches on one device, and each kernel within them."""

from __future__ import annotations

import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from ..errors import quietly
from ..indexes import kind_named
from ..kernels import Device, Kernels, kernels_of
from ..kernels.arrays import Host
from ..operations.planning.rates import synthetic_rows

Build: TypeAlias = Callable[..., Any]  # `annforge.build`
DIM, _WARM_UP_ROWS, _QUERIES = 128, 500, 100
_NOT_TIMED = {"xp", "stream", "use_threads", "for_each"}  # the last is given work to do
# Between them, these call every kernel that a build can.
_BUILDS: dict[str, dict[str, Any]] = {
    "vamana": {},
    "cagra": {"graph_degree": 16, "build_algo": "nn_descent"},
    "ivf-sq": {},
    "ivf-pq": {"force_random_rotation": True},
    "ivf-rabitq": {},
    "scann": {"partitioning_eta": 2, "reordering_bf16": True, "pq_bits": 4, "pq_dim": 2},
}


def time_builds(build: Build, device: Device, rows: int, tell: Callable[[int, int], None]) -> Any:
    """Each kernel waits for the device here, so these builds are somewhat slower than real ones."""
    vectors, builds, total = synthetic_rows(rows, DIM, "float32"), {}, Counter[str]()
    tell(0, len(_BUILDS))
    for done, kind in enumerate(_BUILDS, 1):
        if rows > _WARM_UP_ROWS:  # so that compiling is not timed
            _seconds(build, kind, vectors[:_WARM_UP_ROWS], device)
        with _timing(kernels_of(device), total):
            builds[kind] = round(_seconds(build, kind, vectors, device), 3)
        tell(done, len(_BUILDS))
    kernels = {name: round(seconds, 4) for name, seconds in total.most_common()}
    return {"rows": rows, "dim": DIM, "build_seconds": builds, "kernel_seconds": kernels}


def _seconds(build: Build, kind: str, vectors: Host, device: Device) -> float:
    params = kind_named(kind).params(**_BUILDS[kind])
    with tempfile.TemporaryDirectory(prefix="annforge-") as folder, quietly():
        began = time.perf_counter()
        index = build(vectors, Path(folder, "index"), params, device=device)
        seconds = time.perf_counter() - began
        index.search(vectors[:_QUERIES])
    return seconds


@contextmanager
def _timing(kernels: Kernels, total: Counter[str]) -> Iterator[None]:
    names = (name for name in vars(Kernels) if name[0] != "_" and name not in _NOT_TIMED)
    untimed = {name: getattr(kernels, name) for name in names}

    def timed(name: str) -> Callable[..., Any]:
        def call(*arguments: Any, **options: Any) -> Any:
            began = time.perf_counter()
            result = untimed[name](*arguments, **options)
            untimed["get"](kernels.xp.zeros(1))  # which waits for the device
            total[name] += time.perf_counter() - began  # type: ignore[assignment]
            return result

        return call

    try:
        vars(kernels).update({name: timed(name) for name in untimed})
        yield
    finally:
        vars(kernels).update(untimed)
