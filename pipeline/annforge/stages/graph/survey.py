"""All that a graph build decides from its sample: precision, routers, leaders and shards."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Frame, Host, Points
from ..ingest import load_sample
from ..job import Job
from ..metrics import unit_rows
from ..nearest import nearest_of_all
from ..precision import TRIAL_ROWS, choose_frame, frame_arrays, frame_from
from .bridges import LANDMARKS
from .effort import Effort
from .partners import LONGEST_ROWS
from .regions import Regions, leader_count
from .routers import ROWS_PER_ROUTER, Edges, router_tree

_TRIAL_VALUES = 2**23


class Survey(NamedTuple):
    frame: Frame
    entry: int
    routers: Edges
    landmarks: Host  # ids
    long_norm: float  # under inner product, every shard gets the rows longer than this

    @classmethod
    def load(cls, job: Job) -> Survey:
        saved = job.scratch.load("survey")
        return cls(
            frame_from(saved),
            int(saved["entry"]),
            Edges(saved["sources"], saved["targets"]),
            saved["landmarks"],
            float(saved["long_norm"]),
        )

    def marks(self, start: int, stop: int) -> Host:
        """Which of a range of rows are landmarks."""
        marked = np.zeros(stop - start, bool)
        marked[self.landmarks[(self.landmarks >= start) & (self.landmarks < stop)] - start] = True
        return marked


def shard_count(job: Job) -> int:
    return -(-job.rows // job.shard_rows)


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
    frame = choose_frame(kernels, vectors)
    points = kernels.points(vectors, frame)
    mean = vectors.mean(axis=0, dtype=np.float64, keepdims=True).astype(np.float32)
    entry = int(nearest_of_all(kernels, kernels.points(mean, frame), points, 1)[0, 0])
    count = min(len(ids), max(job.rows // ROWS_PER_ROUTER, ROWS_PER_ROUTER))
    routers = router_tree(kernels, points, entry, count, max(effort.degree, 8))
    leaders = Points(points.values[: leader_count(job.rows, shard_count(job), effort)], job.dim)
    plan = shard_count(job), effort.fanout, job.rng("regions")
    Regions.of_sample(kernels, points, leaders, *plan).save(kernels, job)
    job.scratch.save(
        "survey",
        **frame_arrays(frame),
        entry=ids[entry],
        sources=ids[routers.sources],
        targets=ids[routers.targets],
        landmarks=ids[: min(LANDMARKS, job.shard_rows // 2)],
        long_norm=_long_norm(kernels, job, rows) if job.metric == "ip" else np.inf,
    )
    return {"entry": int(ids[entry]), "precision": "int8" if frame.quantized else "float32"}


def _long_norm(kernels: Kernels, job: Job, rows: Host) -> float:
    squares = np.sort(kernels.get(kernels.squared_norms(kernels.put(rows))))
    longer = min(LONGEST_ROWS, job.shard_rows // 2) * len(rows) // job.rows
    return float(np.sqrt(squares[-1 - longer]))
