"""python -m benchmarks [SUITE...] [--sets SET...] [--device cuda]: prints Markdown tables."""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

from annforge.checkup.machine import processor

from . import datasets, graphs, ivf, lists, measure, peers, scale, tuning

_GRAPHS = graphs.vamana, graphs.insert, graphs.cagra, graphs.nn_descent, graphs.graph_growth
_LISTS = lists.scann, lists.scann_light, ivf.ivf, ivf.refine, ivf.growth
_SCALE = scale.scale, scale.peaks, scale.scheduler, tuning.tune
SUITES = {
    each.__name__: each for each in (*_GRAPHS, graphs.shards, graphs.diskann, *_LISTS, *_SCALE)
}


def dataset(name):
    folder = peers.CACHE / "data" / name
    if not (folder / "queries.npy").exists():
        python = peers.environment("datasets", sys.executable, *datasets.PACKAGES)
        subprocess.run([python, datasets.__file__, folder.parent, name], check=True)
    return folder


def cell(value):
    if isinstance(value, float):
        return f"{value:.4f}" if value <= 1 else f"{value:.2f}" if value < 10 else f"{value:.1f}"
    return str(value)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("suites", nargs="*", metavar="SUITE", help=", ".join(SUITES))
    parser.add_argument("--sets", nargs="+", default=["sift", "text"], choices=datasets.MAKERS)
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"], help="for our side")
    chosen = parser.parse_args()
    measure.WHERE["device"] = chosen.device
    if not set(chosen.suites) <= SUITES.keys():
        parser.error(f"the suites are {', '.join(SUITES)}")
    print(f"{processor()}; our side runs on {chosen.device}.")
    for suite in chosen.suites or SUITES:
        print(f"\n## {suite}\n\n{SUITES[suite].__doc__}\n")
        header = None
        for name in chosen.sets:
            data = dataset(name)
            with tempfile.TemporaryDirectory(dir=peers.CACHE) as work:
                for row in SUITES[suite](data, Path(work)):
                    if header is None:
                        print(header := f"| set | {' | '.join(row)} |\n{'|---' * (len(row) + 1)}|")
                    print(f"| {name} | {' | '.join(map(cell, row.values()))} |", flush=True)


if __name__ == "__main__":
    main()
