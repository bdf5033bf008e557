"""Compiles the kernels that a first build needs last, while the build compiles the others.

Numba compiles one function at a time, so this runs as a second process: VALUES KERNEL...
It calls each kernel on a few rows of that type, and the build then finds it in the cache.
"""

from __future__ import annotations

import subprocess
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np

from .. import cpu
from ..arrays import Groups, QuantizedVectors, TopK
from .jit import is_first_time


@contextmanager
def compiling_ahead(kernels: Sequence[str], dtype: Any) -> Iterator[None]:
    arguments = [np.dtype(dtype).name, *kernels]
    with ExitStack() as stack:
        if is_first_time(arguments):
            with suppress(OSError):  # then the build compiles them all
                quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
                command = [sys.executable, "-P", "-m", __name__, *arguments]
                stack.callback(stack.enter_context(subprocess.Popen(command, **quiet)).kill)  # type: ignore[call-overload]
        yield


def calls(dtype: Any) -> dict[str, Callable[[], object]]:
    """With the types that builds pass. Points are 8-bit, as they usually are."""
    rows, floats = cpu.put(np.ones((1, 4), dtype)), np.ones((1, 4), np.float32)
    first, bounds, group = np.zeros(1, np.int32), np.array([0, 4]), Groups.in_order(np, [1])
    points = QuantizedVectors(np.zeros((1, 64), np.int8), 4)
    lists, graph, best = cpu.empty_lists(1, 8), first[None], TopK.empty(np, 1, 1)
    return {
        "add_edges": lambda: cpu.add_edges(lists, first, lists),
        "greedy_search": lambda: cpu.greedy_search(points, graph, first, graph, 1, 1),
        "group_by_label": lambda: cpu.group_by_label(first, graph, 1),
        "nearest_in_leaves": lambda: cpu.nearest_in_leaves(points, [group], 1, 8),
        "pq_encode": lambda: [
            cpu.pq_encode(each, floats, first, floats, bounds) for each in (rows, floats)
        ],
        "pq_seeds": lambda: cpu.pq_seeds(floats, bounds, floats[:, :1].copy()),
        "pq_sums": lambda: cpu.pq_sums(floats, graph.astype(np.uint8), bounds, 1),
        "prune": lambda: cpu.prune(points, lists, lists, 1, 1),
        "reach": lambda: cpu.reach(lists, first, first.copy()),
        "renumber": lambda: cpu.renumber(lists, first, first),
        "rerank": lambda: cpu.rerank(floats, floats, 0, graph.astype(np.int64), False, best),
        "reverse_edges": lambda: cpu.reverse_edges(lists, 8),
        "sq_encode": lambda: cpu.sq_encode(rows, floats, first, floats[0]),
        "sum_by_label": lambda: cpu.sum_by_label(points.values, first, 1),
    }


if __name__ == "__main__":
    by_name = calls(sys.argv[1])
    for name in sys.argv[2:]:
        by_name[name]()
