"""All that a graph build decides from its sample: precision, routers, leaders and shards."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host, QuantizedVectors, ScalarQuantizer, ceil_div
from ...kernels.scales import magnification
from ..first_pass import load_sample
from ..job import Job
from ..metrics import unit_rows
from ..nearest import nearest_of_all
from ..outliers import InlierBox
from ..precision import TRIAL_ROWS, choose_quantizer, quantizer_arrays, quantizer_from
from .bridges import LANDMARKS
from .effort import Effort
from .partners import LONGEST_ROWS, SHORTEST_ROWS
from .regions import Regions, leader_count
from .routers import ROWS_PER_ROUTER, Edges, router_tree

_TRIAL_VALUES = 2**23


class Survey(NamedTuple):
    quantizer: ScalarQuantizer
    entry: int
    routers: Edges
    landmarks: Host  # ids
    usual_norms: Host  # under inner product, every shard gets the rows outside this range
    magnification: float  # of the rows, for float32 to hold their costs

    @classmethod
    def load(cls, job: Job) -> Survey:
        saved = job.scratch.load("survey")
        return cls(
            quantizer_from(saved),
            int(saved["entry"]),
            Edges(saved["sources"], saved["targets"]),
            saved["landmarks"],
            saved["usual_norms"],
            float(saved["magnification"]),
        )

    def marks(self, start: int, stop: int) -> Host:
        """Which of a range of rows are landmarks."""
        marked = np.zeros(stop - start, bool)
        marked[self.landmarks[(self.landmarks >= start) & (self.landmarks < stop)] - start] = True
        return marked


def shard_count(job: Job) -> int:
    return ceil_div(job.rows, job.shard_rows)


def sample_rows(job: Job, effort: Effort) -> int:
    routers = min(job.rows // ROWS_PER_ROUTER, job.shard_rows)
    leaders = leader_count(job.rows, shard_count(job), effort)
    return min(job.rows, max(routers, 2 * leaders, min(TRIAL_ROWS, _TRIAL_VALUES // job.dim)))


def placed(kernels: Kernels, vectors: Array, metric: str) -> Array:
    """Where rows sit while the graph is carved: inner product and cosine go by direction."""
    return vectors if metric == "l2" else unit_rows(kernels, vectors)


def survey(job: Job, effort: Effort, _: int) -> dict[str, Any]:
    kernels = active_kernels()
    ids, rows = load_sample(job)
    vectors = placed(kernels, kernels.put(rows), job.metric)
    quantizer = choose_quantizer(kernels, vectors)
    points = kernels.scalar_quantize(vectors, quantizer)
    bulk = InlierBox.of(kernels, vectors)
    mean = bulk.mean(kernels, vectors).reshape(1, -1)
    size = InlierBox.of(kernels, kernels.put(rows)).radius if job.metric == "ip" else bulk.radius
    entry = int(nearest_of_all(kernels, kernels.scalar_quantize(mean, quantizer), points, 1)[0, 0])
    count = min(len(ids), max(job.rows // ROWS_PER_ROUTER, ROWS_PER_ROUTER))
    routers = router_tree(kernels, points, entry, count, max(effort.degree, 8))
    leaders = QuantizedVectors(
        points.values[: leader_count(job.rows, shard_count(job), effort)], job.dim
    )
    plan = shard_count(job), effort.fanout, job.rng("regions")
    Regions.of_sample(kernels, points, leaders, *plan).save(kernels, job)
    job.scratch.save(
        "survey",
        **quantizer_arrays(quantizer),
        entry=ids[entry],
        sources=ids[routers.sources],
        targets=ids[routers.targets],
        landmarks=ids[: min(LANDMARKS, job.shard_rows // 2)],
        usual_norms=_usual_norms(kernels, job, rows, mean) if job.metric == "ip" else [0, np.inf],
        magnification=magnification(size),
    )
    return {"entry": int(ids[entry]), "precision": "int8" if quantizer.quantized else "float32"}


def _usual_norms(kernels: Kernels, job: Job, rows: Host, mean_direction: Array) -> Host:
    squares = np.sort(kernels.get(kernels.squared_norms(kernels.put(rows))))
    shorter, longer = (
        min(count, job.shard_rows // 2) * len(rows) // job.rows
        for count in (SHORTEST_ROWS // 2, LONGEST_ROWS)
    )
    in_a_cone = np.linalg.norm(kernels.get(mean_direction)) > 0.5
    return np.sqrt([squares[shorter] * in_a_cone, squares[-1 - longer]])
