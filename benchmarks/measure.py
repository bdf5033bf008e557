"""Timing of whole processes, and recall by plain NumPy."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from typing import NamedTuple

import numpy as np

ANNFORGE = [sys.executable, "-m", "annforge"]
WHERE = {"device": "cpu"}  # set by --device, and given to every build and search


class Cost(NamedTuple):
    seconds: float
    cpu_seconds: float  # with its child processes'
    peak_mib: float  # of its largest process


def timed(command, **environment):
    os.sync()  # or it would pay for what the last command left in the page cache
    with tempfile.TemporaryFile() as log:
        began, words = time.perf_counter(), [str(word) for word in command]
        process = subprocess.Popen(words, stdout=log, stderr=log, env=os.environ | environment)
        _, status, usage = os.wait4(process.pid, 0)
        seconds = time.perf_counter() - began
        if status:
            log.seek(0)
            raise RuntimeError(f"{words} failed:\n{log.read().decode(errors='replace')[-3000:]}")
    return Cost(seconds, usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)


def build_command(kind, source, index, export=None, settings=None):
    """It exports to INDEX-out. What an earlier run has left is removed."""
    for stale in (index, f"{index}-out"):
        shutil.rmtree(stale, ignore_errors=True)
    exports = ["--export", f"{export}={index}-out"] if export else []
    return [*ANNFORGE, "build", kind, source, index, *exports, *flags(settings or {})]


def our_build(kind, data, index, export, settings, **environment):
    """A whole process, after a small one has filled the compile cache."""
    np.save(few := f"{index}-few.npy", np.load(data / "base.npy", mmap_mode="r")[:20_000])
    small = settings | ({"shard_rows": 10_000} if "shard_rows" in settings else {})
    timed(build_command(kind, few, index, export, small), **environment)
    return timed(build_command(kind, data / "base.npy", index, export, settings), **environment)


def seconds_of(action, repeats):
    """The least, in this process."""
    return min(timeit.repeat(action, number=1, repeat=repeats))


def flags(settings):
    settings = WHERE | settings
    return [
        word for name, value in settings.items() for word in (f"--{name.replace('_', '-')}", value)
    ]


class Judge:
    """Recall at k against exact search. A row as near as the kth counts, so ties do no harm."""

    def __init__(self, base, queries, metric="l2", k=10):
        self.base = base
        self.queries = queries.astype(float)
        self.metric = metric
        self.k = k
        self.wanted = min(k, len(base))
        best = np.empty((len(queries), 0), np.int64)
        origin = self.queries.mean(axis=0) * (metric == "l2")
        for start in range(0, len(base), 20_000):
            rows = self._prepared(base[start : start + 20_000]) - origin
            costs = (self.queries - origin) @ -rows.T + (metric == "l2") * (rows**2).sum(axis=1) / 2
            count = min(k, len(rows))
            ids = np.hstack([best, start + np.argpartition(costs, count - 1, axis=1)[:, :count]])
            best = np.take_along_axis(ids, self.costs(ids).argsort(axis=1)[:, :k], axis=1)
        self.truth, self._limits = best, self.costs(best)[:, -1:]

    def _prepared(self, rows):
        rows = rows.astype(float)
        return (
            rows / np.linalg.norm(rows, axis=-1, keepdims=True) if self.metric == "cosine" else rows
        )

    def costs(self, ids):
        rows, queries = self._prepared(self.base[ids]), self.queries[: len(ids), None]
        costs = ((rows - queries) ** 2 if self.metric == "l2" else -rows * queries).sum(axis=2)
        return np.where(ids < 0, np.inf, costs)

    def recall(self, ids):
        ids = np.sort(ids[:, : self.k], axis=1)
        ids[:, 1:][ids[:, 1:] == ids[:, :-1]] = -1  # a repeat counts once
        limits = self._limits[: len(ids)]
        return (self.costs(ids) <= limits + 1e-9 * np.abs(limits)).sum() / (len(ids) * self.wanted)


def graph_recall(base, neighbours, metric="l2", sampled=1000):
    """Of some rows' lists. A row is not its own neighbour."""
    rows = np.arange(0, len(base), max(1, len(base) // sampled))
    judge = Judge(base, base[rows], metric, neighbours.shape[1] + 1)
    others = np.sort(np.where(judge.truth == rows[:, None], np.inf, judge.costs(judge.truth)))[
        :, :-1
    ]
    return (judge.costs(neighbours[rows]) <= others[:, -1:] + 1e-9 * np.abs(others[:, -1:])).mean()


def reachable(graph, entry):
    """How many nodes a breadth-first search finds. Ids past the last node are padding."""
    seen, frontier = np.zeros(len(graph), bool), np.array([entry])
    while len(frontier):
        seen[frontier] = True
        found = graph[frontier].ravel()
        found = found[found < len(graph)]
        frontier = np.unique(found[~seen[found]])
    return int(seen.sum())
