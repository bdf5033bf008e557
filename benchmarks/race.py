"""Whole builds beside their peers', where their time goes, and how soon they start."""

import json
import os
import shutil
import subprocess
import sys
from functools import partial
from itertools import groupby
from statistics import median

import numpy as np
from numba.core.codegen import get_host_cpu_features

from annforge.indexes import KINDS

from . import peers
from .contests import contests
from .earlier import versions
from .measure import ANNFORGE, Judge, build_command, timed

_PEER_SECONDS, _PEER_RUNS = 12, 3  # a peer runs again until it has had one of these


def avx2_only():
    """The environment that holds annforge and Faiss to AVX2. The other peers have no switch."""
    listed, wide = get_host_cpu_features().split(","), ("avx512", "avx10", "evex", "amx")
    features = ",".join(f"-{each[1:]}" if each[1:].startswith(wide) else each for each in listed)
    held = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    return held | {"FAISS_SIMD_LEVEL": "AVX2", "OPENBLAS_CORETYPE": "Haswell"}


def _peer_seconds(each, source, few, folder):
    """The median, at the quickest of its choices."""

    def run(rows, choice):
        shutil.rmtree(folder, ignore_errors=True)
        return timed(peers.command(each.script[0], rows, folder, *each.script[1:], *choice)).seconds

    if each.peer == "pynndescent":  # it has a compile cache too
        run(few, ())
    best, runs = (
        min(each.choices, key=partial(run, source)) if each.choices[1:] else each.choices[0],
        [],
    )
    while sum(runs) < _PEER_SECONDS and len(runs) < _PEER_RUNS:
        runs.append(run(source, best))
    return median(runs), " ".join(best)


def _turn(each, source, work, sides):
    """The cost of a build by each version."""
    return [
        timed(build_command(each.kind, source, work / side, each.export, each.settings), **how)
        for side, how in sides.items()
    ]


def speed(data, work):
    """Whole processes. Ours and the earlier commit's run before and after the peer's.

    Each side has its median. Quality is ours, the earlier commit's, and then the peer's.
    """
    judge, sides = Judge(np.load(data / "base.npy"), np.load(data / "queries.npy")), versions(work)
    source, few = data / "base.npy", work / "few.npy"
    np.save(few, judge.base[:20_000])
    for _, group in groupby(contests(judge.base), lambda each: (each.name, each.export)):
        rivals = list(group)
        turn, theirs = partial(_turn, rivals[0], work=work, sides=sides), []
        turn(few)  # which fills the compile caches
        turns = [turn(source)]
        for number, each in enumerate(rivals):
            theirs.append(_peer_seconds(each, source, few, work / f"peer-{number}"))
            turns.append(turn(source))
        turns += [turn(source) for _ in range(3 - len(turns))]
        now, then = (median(run.seconds for run in runs) for runs in zip(*turns, strict=True))
        ours = [work / (f"{side}-out" if rivals[0].export else side) for side in sides]
        for number, (each, (seconds, choice)) in enumerate(zip(rivals, theirs, strict=True)):
            yield {
                "build": each.name,
                "peer": f"{each.peer} {choice}".strip(),
                "its s": seconds,
                "our s": now,
                "speed-up": seconds / now,
                "earlier s": then,
                "quality": each.judged(judge, [*ours, work / f"peer-{number}"]),
            }


def kernels(data, work):
    """Each build's top kernels: their share of its CPU time, and their rate over the peak."""
    source, seen = data / "base.npy", set()
    for each in contests(np.load(source, mmap_mode="r")):
        if each.name not in seen:
            seen.add(each.name)
            build = build_command(each.kind, source, work / "index", each.export, each.settings)
            report = work / "kernels.json"
            timed(
                [sys.executable, "-m", "benchmarks.kernel_times", report, *build[len(ANNFORGE) :]]
            )
            yield {"build": each.name, **json.loads(report.read_text())}


def start_up(data, work):
    """Builds of 10,000 rows: with no compiled kernels, and then the median of three."""
    np.save(source := work / "few.npy", np.load(data / "base.npy", mmap_mode="r")[:10_000])
    sides, asking = versions(work), [*ANNFORGE, "build", "--help"]
    known = subprocess.check_output(asking, env=os.environ | sides["then"], text=True)

    def seconds(kind, side):
        how = sides[side] | {"NUMBA_CACHE_DIR": str(work / f"kernels-{kind}-{side}")}
        return timed(build_command(kind, source, work / "index"), **how).seconds

    for kind in KINDS:
        yield {
            "build": kind,
            "cold s": seconds(kind, "now"),
            "earlier, cold s": seconds(kind, "then") if kind in known else "",
            "warm s": median(seconds(kind, "now") for _ in range(3)),
        }


def workers(data, work):
    """One worker process on one core, and two on two: in turns, twice, and each side's mean."""
    source, cores = data / "base.npy", sorted(os.sched_getaffinity(0))
    rows = len(np.load(source, mmap_mode="r"))

    def on(count, kind, settings):
        command = build_command(kind, source, work / "index", None, settings | {"workers": count})
        pinned = ",".join(map(str, cores[:count]))
        return timed(["taskset", "--cpu-list", pinned, *command]).seconds

    shards, thorough = {"shard_rows": -(-rows // 8)}, {"graph_degree": 64, "visited_size": 128}
    for name, kind, settings in (
        ("vamana, R 64, 8 shards", "vamana", thorough | shards),
        ("vamana, 8 shards", "vamana", shards),
        ("vamana", "vamana", {}),
        ("ivf-pq", "ivf-pq", {}),
    ):
        one, two = np.mean([[on(count, kind, settings) for count in (1, 2)] for _ in range(2)], 0)
        yield {"build": name, "one s": one, "two s": two, "speed-up": one / two}
