"""Ten times the rows under one memory budget; predicted peaks; and a billion rows' tasks."""

import json
import shutil
import time

import numpy as np

import annforge
from annforge.indexes import KINDS
from annforge.runtime.cluster import Resources, start
from annforge.runtime.plan import Stage

from .measure import ANNFORGE, flags, timed

_BUDGET = {"workers": 2, "memory": "1GiB"}
_EXPORTS = {"vamana": "diskann", "scann": "scann", "ivf-pq": "faiss"}
# Runs the command, and reports its own process's peak and the workers that it ever had.
_WATCHED = """
import json, sys, psutil, annforge
from annforge.indexes import kind_named
kind, source, folder, export, budget = sys.argv[1:]
workers = set()
def look(*_):
    workers.update(child.pid for child in psutil.Process().children())
options = {"exports": {export: folder + "/out"}, "progress": look, **json.loads(budget)}
annforge.build(source, folder + "/index", kind_named(kind).params(), **options)
peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
lost = len(workers - {__import__("multiprocessing").resource_tracker._resource_tracker._pid}) - 2
json.dump({"client MiB": peak, "workers lost": lost}, open(folder + "/watched.json", "w"))
"""


def _synthetic(data, path, rows):
    """Random rows of a real set, each moved a little towards another, as float32."""
    base, rng = np.load(data / "base.npy"), np.random.default_rng(0)
    with open(path, "wb") as file:
        header = {"descr": "<f4", "fortran_order": False, "shape": (rows, base.shape[1])}
        np.lib.format.write_array_header_1_0(file, header)
        for _ in range(0, rows, 100_000):
            first, second = (base[rng.integers(len(base), size=100_000)] for _ in range(2))
            file.write((np.float32(0.8) * first + np.float32(0.2) * second).data)
    return path


def scale(data, work):
    """Synthetic rows made from the set, built and exported on 2 workers of 1 GiB."""
    sources = [_synthetic(data, work / f"{rows}.npy", rows) for rows in (300_000, 10**6, 10**7)]
    for kind, export in reversed(_EXPORTS.items()):
        seconds = []
        for source in sources:  # the first only fills the compile cache
            shutil.rmtree(folder := work / "run", ignore_errors=True)
            script = ANNFORGE[0], "-c", _WATCHED, kind, source, folder, export, json.dumps(_BUDGET)
            seconds.append(timed(script).seconds)
        info = annforge.info(folder / "index")
        memory = info["memory"]
        yield {
            "kind": kind,
            "1 million s": seconds[1],
            "10 million s": seconds[2],
            "its longest stage": "{} {:.0f} s".format(
                *max(info["seconds"].items(), key=lambda each: each[1])
            ),
            "time per row, ratio": seconds[2] / seconds[1] / 10,
            **json.loads((folder / "watched.json").read_text()),
            **{f"worker's {side} MiB": memory[side] / 2**20 for side in ("predicted", "measured")},
        }


def peaks(data, work):
    """A worker's predicted and measured peak, on 2 of 1 GiB. nn-descent has 16 neighbours."""
    for kind in KINDS:
        settings = _BUDGET | ({"graph_degree": 16} if kind == "nn-descent" else {})
        timed([*ANNFORGE, "build", kind, data / "base.npy", work / kind, *flags(settings)])
        memory = annforge.info(work / kind)["memory"]
        sizes = {f"{side} MiB": memory[side] / 2**20 for side in ("predicted", "measured")}
        yield {"kind": kind, **sizes, "ratio": memory["measured"] / memory["predicted"]}


def scheduler(data, work):
    """The tasks of a billion-row vamana build, emptied of work, on a real scheduler."""
    machines = {"workers": 64, "memory": "256GB", "gpu_memory": "80GB"}
    planned = annforge.plan(None, annforge.VamanaParams(), shape=(10**9, 128), **machines)
    plan = [Stage(each["name"], abs, each["tasks"], 0) for each in planned["stages"]]
    with start(Resources(workers=2, device="cpu"), None, None) as runner:
        began = time.perf_counter()
        runner.run(plan)
        yield {"tasks": planned["tasks"], "s": time.perf_counter() - began}
