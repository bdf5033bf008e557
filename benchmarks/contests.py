"""Each of our builds, and the peer's build that it is measured beside."""

import os
import re
from collections.abc import Callable
from typing import NamedTuple

import annforge

from . import quality

ONLY = {"pattern": ""}  # set by --only
_R64 = {"graph_degree": 64, "visited_size": 128}
_SCANN = {"pq_bits": 4, "pq_dim": 2, "reordering_bf16": True}
_SCANNS_OWN_DEFAULTS = {"soar_lambda": 0, "kmeans_n_iters": 12}


class Contest(NamedTuple):
    name: str
    kind: str
    settings: dict
    export: str
    peer: str
    script: tuple  # in peers/, and its arguments after the source and the folder
    judged: Callable

    @property
    def peer_follows(self):
        """Whether it gives up AVX-512 when we do. The others take long, or have no such switch."""
        return self.kind.startswith("ivf")


def contests(base):
    """For one set of rows."""
    return [each for each in _all(base) if re.search(ONLY["pattern"], f"{each.name} / {each.peer}")]


def _all(base):
    (rows, dim), cores = base.shape, os.cpu_count()
    r32, r64 = (("diskann_build", "l2", degree, 2 * degree, cores) for degree in (32, 64))
    yield Contest("vamana, R 64", "vamana", _R64, "diskann", "diskannpy", r64, quality.diskann)
    for name, settings in (("vamana", {}), ("vamana, insert", {"method": "insert"})):
        yield Contest(name, "vamana", settings, "diskann", "diskannpy", r32, quality.diskann)

    # DiskANN shards once its estimate of what a build needs is over the budget.
    half_enough = rows * (base[0].nbytes + 5.2 * 32 + 48) * 1.1 / 2**31
    yield Contest(
        "vamana, SSD, 8 shards", "vamana", {"shard_rows": -(-rows // 8)}, "diskann-ssd",
        "diskannpy", (*r32, dim // 4, half_enough), quality.diskann_ssd,
    )  # fmt: skip

    for export, peer, script, judged in (
        ("faiss", "Faiss HNSW", ("faiss_build", "HNSW32"), quality.faiss_graph),
        ("hnswlib", "hnswlib", ("hnswlib_build",), quality.hnswlib),
    ):
        for degree in (32, 48):
            settings = {"graph_degree": degree}
            yield Contest(f"cagra, {degree}", "cagra", settings, export, peer, script, judged)

    yield Contest(
        "nn-descent", "nn-descent", {"graph_degree": 32}, "knn",
        "pynndescent", ("pynndescent_build", 32), quality.neighbours,
    )  # fmt: skip

    settings = _SCANN | _SCANNS_OWN_DEFAULTS
    script = "scann_build", annforge.ScannParams(**settings).model_dump_json()
    yield Contest("scann, 4 bits", "scann", settings, "scann", "ScaNN", script, quality.scann)

    pq = {"pq_dim": dim // 4}, f"PQ{dim // 4}np"
    for kind, settings, codes in (("ivf-flat", {}, "Flat"), ("ivf-sq", {}, "SQ8"), ("ivf-pq", *pq)):
        script = "faiss_build", f"IVF1024,{codes}"
        yield Contest(kind, kind, settings, "faiss", "Faiss", script, quality.faiss_lists)
    if rows >= 39 * 16_384:  # the least that Faiss asks for
        for training in ("SuperKMeans", "two-level"):
            yield Contest(
                "ivf-pq, 16,384 lists", "ivf-pq", pq[0] | {"n_lists": 16_384}, "faiss",
                f"Faiss, {training}", ("faiss_build", f"IVF16384,{pq[1]}", training),
                quality.faiss_lists,
            )  # fmt: skip
