"""Runs a command of ours, and saves where its CPU time went: REPORT.json ARGUMENT..."""

import json
import sys
import threading
import time
from collections import Counter
from pathlib import Path

from annforge.cli import main
from annforge.kernels import Kernels, cpu
from annforge.kernels.cpu import threads

from .peak import peak_rate

_TOP = 3
seconds, products, calling = Counter(), Counter(), threading.local()


def _of_nearest(queries, sets, targets, among, *_):
    return queries.values.dtype, (sets.sizes * among.sizes).sum() * queries.dim


def _of_leaves(points, leaves, *_):
    return points.values.dtype, sum((each.sizes**2).sum() for each in leaves) / 2 * points.dim


def _of_pq_encode(vectors, centroids, labels, codebook, *_):
    return codebook.dtype, vectors.size * len(codebook)


# The multiply-adds that a call needs, without padding. For other kernels that is not known.
_PRODUCTS = {"nearest": _of_nearest, "nearest_in_leaves": _of_leaves, "pq_encode": _of_pq_encode}


def watch(name):
    kernel = getattr(cpu, name)

    def watched(*arguments):
        if name in _PRODUCTS:
            dtype, count = _PRODUCTS[name](*arguments)
            products[name, dtype.name] += count
        before, calling.name = getattr(calling, "name", None), name
        try:
            return kernel(*arguments)
        finally:
            calling.name = before

    setattr(cpu, name, watched)


def timed_run(work, *sizes, run=threads._run):
    """All kernels' loops pass through here."""
    name = calling.name

    def timed(*bounds):
        began = time.thread_time()
        work(*bounds)
        seconds[name] += time.thread_time() - began

    run(timed, *sizes)


def described(name, total):
    at_peak = sum(
        count / peak_rate(dtype) for (own, dtype), count in products.items() if own == name
    )
    rate = f" at {at_peak / seconds[name]:.0%}" if at_peak else ""
    return f"`{name}` {seconds[name] / total:.0%}{rate}"


if __name__ == "__main__":
    threads._run = timed_run
    for each in {name for name in vars(Kernels) if not name.startswith("_")} - {"xp"}:
        watch(each)
    report = Path(sys.argv[1])
    try:
        main(sys.argv[2:])
    except SystemExit as end:
        if end.code:
            raise
    total = time.process_time()
    top = ", ".join(described(name, total) for name, _ in seconds.most_common(_TOP))
    report.write_text(json.dumps({"top kernels": top, "all": f"{seconds.total() / total:.0%}"}))
