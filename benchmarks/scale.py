"""Predicted peaks of memory, and a billion rows' tasks."""

import time

import annforge
from annforge.indexes import KINDS
from annforge.runtime.cluster import Resources, start
from annforge.runtime.plan import Stage

from .measure import ANNFORGE, flags, timed

_BUDGET = {"workers": 2, "memory": "1GiB"}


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
