"""Whole builds beside their peers', where their time goes, and how soon they start."""

import json
import os
import shutil
import sys
from pathlib import Path
from statistics import median

import numpy as np
from numba.core.codegen import get_host_cpu_features

from annforge.indexes import KINDS

from . import peers
from .contests import contests
from .measure import ANNFORGE, Judge, build_command, our_build, timed

_PEER_SECONDS = 25  # a peer that takes less runs again


def _instruction_sets():
    """The label and environment of each: as the machine is, and held to AVX2 if it has more."""
    listed, wide = get_host_cpu_features().split(","), ("avx512", "avx10", "evex", "amx")
    if "+avx512f" not in listed:
        return {"": {}}
    features = ",".join(f"-{each[1:]}" if each[1:].startswith(wide) else each for each in listed)
    held = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": features}
    return {"": {}, "AVX2: ": held | {"FAISS_SIMD_LEVEL": "AVX2", "OPENBLAS_CORETYPE": "Haswell"}}


def _race(each, data, index, peer, theirs, environment):
    """Our seconds. The peer's runs are added to `theirs`, unless it has enough."""
    (script, *arguments), source = each.script, data / "base.npy"
    ours = index, each.export, each.settings
    runs = [our_build(each.kind, data, *ours, **environment)]
    if each.peer == "pynndescent" and not theirs:  # it has a compile cache too
        timed(peers.command(script, f"{index}-few.npy", peer, *arguments))
    while sum(theirs) < _PEER_SECONDS:
        shutil.rmtree(peer, ignore_errors=True)
        theirs.append(timed(peers.command(script, source, peer, *arguments), **environment).seconds)
        runs.append(timed(build_command(each.kind, source, *ours), **environment))
    return median(run.seconds for run in runs)


def speed(data, work):
    """Whole processes. Ours runs before and after the peer, and each side has its median."""
    judge, peer_runs = Judge(np.load(data / "base.npy"), np.load(data / "queries.npy")), {}
    for each in contests(judge.base):
        peer, runs = peer_runs.setdefault(each.script, (work / f"peer-{len(peer_runs)}", {}))
        row, folders = {"build": each.name, "beside": each.peer}, []
        for label, environment in _instruction_sets().items():
            theirs = runs.setdefault(label if each.peer_follows else "", [])
            index = work / f"index-{len(folders)}"
            ours = _race(each, data, index, peer, theirs, environment)
            folders.append(Path(f"{index}-out"))
            row[f"{label}its s"], row[f"{label}our s"] = median(theirs), ours
            row[f"{label}speed-up"] = median(theirs) / ours
        verdicts = each.judged(judge, [*folders, peer])
        yield row | {"quality": "; AVX2: ".join(dict.fromkeys(verdicts))}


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
    asking = median(timed([*ANNFORGE, "--help"]).seconds for _ in range(3))
    yield {"command": "--help", "cold s": "", "warm s": asking}
    for kind in KINDS:
        cache = {"NUMBA_CACHE_DIR": str(work / f"kernels-{kind}")}
        cold, *warm = (
            timed(build_command(kind, source, work / "index"), **cache).seconds for _ in range(4)
        )
        yield {"command": f"build {kind}", "cold s": cold, "warm s": median(warm)}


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
