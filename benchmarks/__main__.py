"""python -m benchmarks [SUITE...] [--sets SET...] [OPTION...]: prints Markdown tables."""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from annforge.diagnostics.machine import processor

from . import contests, datasets, earlier, graphs, ivf, lists, measure, peers, race, scale, tuning
from .changes import day_time, days, labels, parts
from .gpu_host import gpu_host
from .large import large
from .object_storage import latency, requests
from .peak import peak_rate
from .served import scann_rate, served, served_hard
from .serving import compact, serving

_RACE = race.speed, race.kernels, race.start_up, race.workers
_GRAPHS = graphs.graph_search, graphs.graph_growth, graphs.shards, graphs.diskann
_LISTS = lists.scann, scann_rate, served, ivf.ivf_search, ivf.refine, ivf.growth
_SCALE = scale.peaks, scale.scheduler, tuning.tune, days, labels, parts, compact, serving
_SYNTHETIC = (
    requests,
    latency,
    large,
    day_time,
    gpu_host,
    served_hard,
)  # these take the options in place of a set
SUITES = {each.__name__: each for each in (*_RACE, *_GRAPHS, *_LISTS, *_SCALE, *_SYNTHETIC)}


def dataset(name):
    folder = peers.CACHE / "data" / name
    if not (folder / "queries.npy").exists():
        python = peers.environment("datasets", sys.executable, *datasets.PACKAGES.split())
        subprocess.run([python, datasets.__file__, folder.parent, name], check=True)
    return folder


def rows_of(suite, chosen):
    peers.CACHE.mkdir(parents=True, exist_ok=True)
    for name in [None] if suite in _SYNTHETIC else chosen.sets:
        with tempfile.TemporaryDirectory(dir=peers.CACHE) as work:
            if name:
                rows = suite(
                    dataset(name),
                    Path(work),
                    *[chosen] * (suite in (served, days, compact, serving)),
                )
                yield from ({"set": name, **row} for row in rows)
            else:
                yield from suite(chosen, Path(work))


def cell(value):
    if isinstance(value, float):
        return f"{value:.4f}" if value <= 1 else f"{value:.2f}" if value < 10 else f"{value:.1f}"
    return str(value)


def main():
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--sets", nargs="+", default=["sift", "text"], choices=datasets.MAKERS)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"], help="for our side")
    parser.add_argument("--only", default="", metavar="REGEX", help="cases, or BUILD / PEER")
    parser.add_argument("--commit", default=earlier.COMMIT["name"], help="to measure beside")
    parser.add_argument("--avx2", action="store_true", help="hold annforge and Faiss to AVX2")
    parser.add_argument(
        "--rows", type=int, help="for latency, large, served and day_time; for requests, a shard's"
    )
    parser.add_argument("--shards", type=int, nargs=2, default=[8, 64], help="for requests")
    parser.add_argument("--delay", type=float, default=25, metavar="MS", help="for latency")
    parser.add_argument("--min-recall", type=float, help="for large's gates")
    chosen = parser.parse_args()
    chosen.wants = re.compile(chosen.only).search
    earlier.COMMIT["name"] = chosen.commit
    measure.WHERE["device"] = chosen.device
    contests.ONLY["pattern"] = chosen.only
    os.environ.update(race.avx2_only() if chosen.avx2 else {})
    if not set(chosen.suites) <= SUITES.keys():
        parser.error(f"the suites are {', '.join(SUITES)}")
    print("{name}, {cores} cores, the {vector_path} path;".format(**processor()), end=" ")
    print(f"our side runs on {chosen.device}{', held to AVX2' * chosen.avx2}.")
    peaks = (f"{peak_rate(dtype) / 1e9:.0f} billion for {dtype}" for dtype in ("int8", "float32"))
    print(f"One core's peak, in multiply-adds a second: {' and '.join(peaks)}.")
    for suite in chosen.suites or SUITES:
        print(f"\n## {suite}\n\n{SUITES[suite].__doc__}\n")
        header = None
        for row in rows_of(SUITES[suite], chosen):
            if header != list(row):
                print("\n" * bool(header) + f"| {' | '.join(row)} |\n{'|---' * len(row)}|")
                header = list(row)
            print(f"| {' | '.join(map(cell, row.values()))} |", flush=True)


if __name__ == "__main__":
    main()
