"""Our ScaNN index beside ScaNN's own build, both searched by ScaNN."""

import json
import shutil

import numpy as np

import annforge

from . import peers
from .measure import ANNFORGE, Judge, flags, timed

_CODES = ({"pq_bits": 4, "pq_dim": 2}, {"pq_bits": 8, "pq_dim": 8})
_PROBES = 20


def scann(data, work, metrics=("l2", "ip", "cosine"), codes=_CODES):
    """Whole processes at equal settings: 1,000 leaves with SOAR, and AVQ for ip and cosine."""
    base, queries = np.load(data / "base.npy"), np.load(data / "queries.npy")
    for metric in metrics:
        judge, warm = Judge(base, queries, metric), False
        for settings in (
            {**code, "reordering_bf16": bf16} for code in codes for bf16 in (True, False)
        ):
            settings |= {"metric": metric, "partitioning_eta": 1.0 if metric == "l2" else 1.6}
            command = [
                *ANNFORGE,
                "build",
                "scann",
                data / "base.npy",
                work / "index",
                *flags(settings),
            ]
            command += ["--export", f"scann={work / 'ours'}"]
            if not warm:
                warm = timed(command)
                _clear(work)
            ours, every = timed(command), json.dumps(annforge.ScannParams(**settings).model_dump())
            peer = timed(peers.command("scann_build", data / "base.npy", work / "peer", every))
            found = peers.search("scann_search", queries, 10, _PROBES, work / "ours", work / "peer")
            _clear(work)
            yield {
                "metric": metric,
                "bits": settings["pq_bits"],
                "reordering": settings["reordering_bf16"],
                "ScaNN s": peer.seconds,
                "ours s": ours.seconds,
                "speed-up": peer.seconds / ours.seconds,
                "ScaNN recall": judge.recall(found["ids"][1, 0]),
                "our recall": judge.recall(found["ids"][0, 0]),
            }


def _clear(work):
    for folder in work.iterdir():
        shutil.rmtree(folder)
