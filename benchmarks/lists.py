"""Our ScaNN index beside ScaNN's own build, both searched by ScaNN at 20 leaves."""

import shutil
from itertools import product

import numpy as np

import annforge

from . import peers
from .measure import ANNFORGE, Judge, flags, timed

_CODES = ({"pq_bits": 4, "pq_dim": 2}, {"pq_bits": 8, "pq_dim": 8})
_PROBES = 20


def scann(data, work):
    """Whole processes at equal settings: 1,000 leaves with SOAR, and AVQ for ip and cosine."""
    for metric in ("l2", "ip", "cosine"):
        shared = {"metric": metric, "partitioning_eta": 1.0 if metric == "l2" else 1.6}
        choices = product(_CODES, (True, False))
        yield from _compare(data, work, [shared | c | {"reordering_bf16": r} for c, r in choices])


def _compare(data, work, choices):
    base, queries = data / "base.npy", np.load(data / "queries.npy")
    judge = Judge(np.load(base), queries, choices[0]["metric"])

    def build(settings):
        for folder in work.iterdir():
            shutil.rmtree(folder)
        outputs = work / "index", "--export", f"scann={work / 'ours'}"
        return timed([*ANNFORGE, "build", "scann", base, *outputs, *flags(settings)])

    build(choices[0])  # fills the compile cache
    for settings in choices:
        ours, every = build(settings), annforge.ScannParams(**settings).model_dump_json()
        peer = timed(peers.command("scann_build", base, work / "peer", every))
        found = peers.search("scann_search", queries, 10, _PROBES, work / "ours", work / "peer")
        yield {
            "metric": settings["metric"],
            "bits": settings["pq_bits"],
            "reordering": settings["reordering_bf16"],
            "ScaNN s": peer.seconds,
            "ours s": ours.seconds,
            "speed-up": peer.seconds / ours.seconds,
            "ScaNN recall": judge.recall(found["ids"][1, 0]),
            "our recall": judge.recall(found["ids"][0, 0]),
        }
