"""Whole builds beside those of an earlier commit, and what syncing to the disk costs."""

import compileall
import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median

import numpy as np

from .contests import contests
from .measure import ANNFORGE, build_command, timed

COMMIT = {"name": "0c9d8b8"}  # set by --commit. This is the first release.
ROOT = Path(__file__).parents[1]
_LEAST_TURNS, _LEAST_SECONDS = 7, 10
_WITHOUT_SYNCS = """
import os
from annforge.cli import run
os.fsync = int
run()
"""


def checked_out(work):
    files = subprocess.check_output(["git", "-C", ROOT, "archive", COMMIT["name"], "pipeline"])
    subprocess.run(["tar", "-x", "-C", work], input=files, check=True)
    return work / "pipeline"


def earlier(data, work):
    """Whole processes, in turns, and each side's median. Recall is of our own searcher."""
    then, now = checked_out(work), ROOT / "pipeline"
    sides = {
        "then": (ANNFORGE, then),
        "now": (ANNFORGE, now),
        "unsynced": ([sys.executable, "-c", _WITHOUT_SYNCS], now),
    }
    for code in (then, now):
        compileall.compile_dir(code, quiet=1)
    base, seen = np.load(data / "base.npy", mmap_mode="r"), set()
    np.save(few := work / "few.npy", base[:20_000])

    def seconds(side, each, source):
        command = build_command(each.kind, source, work / side, each.export, each.settings)
        os.sync()  # or one side would pay for what the other left in the cache
        start, code = sides[side]
        return timed([*start, *command[len(ANNFORGE) :]], PYTHONPATH=str(code)).seconds

    def recall(side):
        asking = [*ANNFORGE, "evaluate", work / side, "--queries", data / "queries.npy", "--json"]
        return json.loads(subprocess.check_output(asking))["recall"]

    for each in contests(base):
        if each.name not in seen:
            seen.add(each.name)
            seconds("then", each, few), seconds("now", each, few)
            runs = {side: [] for side in sides}
            while len(runs["now"]) < _LEAST_TURNS or sum(runs["now"]) < _LEAST_SECONDS:
                for side, own in runs.items():
                    own.append(seconds(side, each, data / "base.npy"))
            times = {f"{side} s": median(own) for side, own in runs.items()}
            yield {
                "build": each.name,
                **times,
                "now / then": times["now s"] / times["then s"],
                "recall": f"{recall('then'):.3f} / {recall('now'):.3f}",
            }
