"""Each of our builds, and the peer's build that it is measured beside."""

import os
import re
from collections.abc import Callable
from itertools import product
from typing import NamedTuple

import annforge

from . import quality

ONLY = {"pattern": ""}  # set by --only
_R64 = {"graph_degree": 64, "visited_size": 128}
_SCANN = {"pq_bits": 4, "pq_dim": 2, "reordering_bf16": True}
_SCANNS_OWN_DEFAULTS = {"soar_lambda": 0, "kmeans_n_iters": 12}
_LEAST_ROWS_PER_LIST = 39  # that Faiss asks for


class Contest(NamedTuple):
    name: str
    kind: str
    settings: dict
    export: str | None
    peer: str
    script: tuple  # in peers/, and its arguments after the source and the folder
    judged: Callable
    choices: tuple = ((),)  # more arguments, of which the peer gets the quickest


def contests(base):
    """For one set of rows. The further ones take hours, and run only if --only matches them."""
    known = [*_main(base), *(_further(base) if ONLY["pattern"] else ())]
    return [each for each in known if re.search(ONLY["pattern"], f"{each.name} / {each.peer}")]


def _main(base):
    (rows, dim), r64 = base.shape, ("vamana, R 64", "vamana", _R64, "diskann")
    yield Contest(*r64, "diskannpy", _diskann(64), quality.diskann)
    yield Contest(*r64, "Intel SVS", ("svs_build", 64, 128), quality.svs)
    yield Contest("cagra", "cagra", {}, "hnswlib", "hnswlib", ("hnswlib_build",), quality.hnswlib)
    yield Contest(
        "nn-descent", "nn-descent", {"graph_degree": 32}, "knn",
        "pynndescent", ("pynndescent_build", 32), quality.neighbours,
    )  # fmt: skip

    settings = _SCANN | _SCANNS_OWN_DEFAULTS
    script = "scann_build", annforge.ScannParams(**settings).model_dump_json()
    yield Contest("scann", "scann", settings, "scann", "ScaNN", script, quality.scann)

    pq = "ivf-pq", {"pq_dim": dim // 4}
    for kind, settings, codes in (
        ("ivf-flat", {}, "Flat"),
        ("ivf-sq", {}, "SQ8"),
        (*pq, f"PQ{dim // 4}np"),
    ):
        script = "faiss_build", f"IVF1024,{codes}"
        yield Contest(kind, kind, settings, "faiss", "Faiss", script, quality.faiss_lists)
    yield Contest("ivf-pq", *pq, "faiss", "Lance", ("lance_build", 1024, dim // 4), quality.lance)

    for lists in (each for each in (1024, 16_384) if rows >= _LEAST_ROWS_PER_LIST * each):
        choices = tuple(product(("hierarchical", "flat"), ("f32", "sq8")))
        yield Contest(
            f"k-means, {lists:,} lists", "ivf-flat", {"n_lists": lists}, None,
            "SuperKMeans", ("superkmeans_build", lists), quality.centroids,
            choices if lists == 1024 else choices[:1],  # the others then take many minutes
        )  # fmt: skip


def _further(base):
    (rows, dim), r32 = base.shape, _diskann(32)
    for name, settings in (("vamana", {}), ("vamana, insert", {"method": "insert"})):
        yield Contest(name, "vamana", settings, "diskann", "diskannpy", r32, quality.diskann)

    # DiskANN shards once its estimate of what a build needs is over the budget.
    half_enough = rows * (base[0].nbytes + 5.2 * 32 + 48) * 1.1 / 2**31
    yield Contest(
        "vamana, SSD, 8 shards", "vamana", {"shard_rows": -(-rows // 8)}, "diskann-ssd",
        "diskannpy", (*r32, dim // 4, half_enough), quality.diskann_ssd,
    )  # fmt: skip
    script = "faiss_build", "HNSW32"
    yield Contest("cagra", "cagra", {}, "faiss", "Faiss HNSW", script, quality.faiss_graph)
    for training in ("SuperKMeans", "two-level") * (rows >= _LEAST_ROWS_PER_LIST * 16_384):
        yield Contest(
            "ivf-pq, 16,384 lists", "ivf-pq", {"pq_dim": dim // 4, "n_lists": 16_384}, "faiss",
            f"Faiss, {training}", ("faiss_build", f"IVF16384,PQ{dim // 4}np", training),
            quality.faiss_lists,
        )  # fmt: skip


def _diskann(degree):
    return "diskann_build", "l2", degree, 2 * degree, os.cpu_count()
