"""A quick trial of an export that has no gate: will its engine rank rows worse than the index?

Each of a few rows of the first block is a query, whose nearest rows there are put in order. So this
finds precision that is much too low, and knows nothing of graphs or probes.
"""

from __future__ import annotations

from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ...errors import MissingSourceError, notice
from ...kernels.arrays import Host
from ...runtime.plan import Plan, Stage, task_rng
from ...stages.work import copying
from ...storage.costs import reads
from .engine import Engine

K = 10
_QUERIES, _POOL, _MOST_VALUES = 32, 512, 2**21
_CLEARLY_WORSE = 0.15


def trial_stages(engine: Engine, format: str) -> Plan:
    manifest = engine.manifest
    if engine.lacks:
        notice(f"the {format} export will serve worse: {engine.lacks}; {engine.remedy()}")
    if not engine.needs_trial or manifest.rows <= 4 * K:
        return []
    values = min(manifest.block_rows, manifest.rows) * manifest.dim
    cost = reads(values * np.dtype(manifest.dtype).itemsize, 4) + copying(16 * _MOST_VALUES)
    trying, told = partial(_recalls, engine), partial(_tell, engine, format)
    peak = 4 * values + 32 * min(values, _MOST_VALUES)
    return [Stage.on_host(f"try {format}", trying, 1, peak, summarize=told, cost=cost)]


def compared(rows: Host, metric: str) -> Host:
    """In float64, and as unit rows under cosine."""
    rows = rows.astype(np.float64)
    return rows / np.linalg.norm(rows, axis=-1, keepdims=True) if metric == "cosine" else rows


def pool_costs(queries: Host, rows: Host, pools: Host, inner_product: bool) -> Host:
    """In the precision of the rows."""
    pairs = zip(queries.astype(rows.dtype), map(rows.__getitem__, pools), strict=True)
    if inner_product:
        return np.stack([-np.einsum("ij,j->i", pool, query) for query, pool in pairs])
    return np.stack([np.einsum("ij,ij->i", *[pool - query] * 2) for query, pool in pairs])


def ordered(pools: Host, costs: Host, most: int | None = None) -> Host:
    return np.take_along_axis(pools, costs.argsort(axis=1, kind="stable")[:, :most], axis=1)


def _recalls(engine: Engine, _: int) -> tuple[float, float] | None:
    manifest, metric = engine.manifest, engine.manifest.metric
    with suppress(MissingSourceError):
        rows = engine.export.vectors().read(*manifest.blocks[0])
        rows = rows[: max(_POOL, _MOST_VALUES // manifest.dim)]
        exact, rng = compared(rows, metric), task_rng(manifest.seed, "trial")
        asking = rng.choice(len(rows), min(_QUERIES, len(rows)), replace=False)
        centred = exact - (metric != "ip") * exact[asking].mean(axis=0)
        costs = (metric != "ip") * (centred**2).sum(axis=1) - 2 * centred[asking] @ centred.T
        costs[range(len(asking)), asking] = np.inf
        if (size := min(_POOL, len(rows) - 1)) <= K:
            return None
        pools = rng.permuted(np.argpartition(costs, size - 1, axis=1)[:, :size], axis=1)
        limits = np.partition(costs, K - 1, axis=1)[:, K - 1 : K]
        own, served = (
            1.0
            if ids is None
            else float((np.take_along_axis(costs, ids[:, :K], 1) <= limits).mean())
            for ids in engine.rankings(exact[asking].astype(np.float32), rows, pools)
        )
        return own, served
    return None


def _tell(engine: Engine, format: str, found: list[Any]) -> dict[str, Any]:
    if found[0] and found[0][1] < found[0][0] - _CLEARLY_WORSE:
        own, served = found[0]
        notice(
            f"{engine.name} will serve the {format} export worse than the index: in a quick trial "
            f"its recall was {served:.2f}, against {own:.2f}. Set min_recall, which measures it "
            f"and can choose more precision; or {engine.remedy()}"
        )
    return {}
