"""A search of many queries, as a job: each worker loads the index, and takes long runs of them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from ..kernels.arrays import ceil_div
from ..runtime.budget import budget_within
from ..runtime.cluster import Resources, start
from ..runtime.plan import Progress, Stage
from ..storage.blocks import Blocks
from ..storage.sources import ArraySource, Source
from .session import Request, SearchResult, SearchSession

_MANY_QUERIES = 65_536
_TASK_BYTES = 2**27


def search_in_parts(
    session: SearchSession,
    queries: Source,
    request: Request,
    resources: Resources,
    client: Any,
    progress: Progress | None,
) -> Iterator[SearchResult]:
    """The results of one run of queries after another. Only a run per worker is held at once."""
    placed = any(place is not None for place in (client, resources.cluster, resources.workers))
    per_query = 36 * request.k + (0 if queries.shared else 8 * queries.dim)
    if not placed and queries.rows <= _MANY_QUERIES and queries.rows * per_query <= _TASK_BYTES:
        if resources.memory is not None or resources.device != "auto":
            session = replace(
                session, host_budget=budget_within(resources.memory), device=resources.device
            )
        yield session.search(queries, 0, queries.rows, request)
        return
    with start(resources, client, progress) as runner:
        budget = runner.budget
        session = replace(session, host_budget=budget, device=budget.device, in_task=True)
        most = max(1, min(_TASK_BYTES, budget.on_host // 4) // per_query)
        runs = Blocks.even(queries.rows, min(most, ceil_div(queries.rows, budget.workers)))
        for first, stop in Blocks(len(runs), budget.workers):
            stage = Stage(
                "search",
                partial(_search, session, request),
                stop - first,
                budget.usable,  # the index may take it all
                summarize=lambda parts: {"parts": parts},
                inputs=partial(_run_of, queries, runs, first),
            )
            yield from runner.run([stage]).statistics["parts"]


def _run_of(queries: Source, runs: Blocks, first: int, task: int) -> tuple[Source, int, int]:
    start, stop = runs[first + task]
    if queries.shared:
        return queries, start, stop
    name = f"{queries.name} from row {start} on" if start else queries.name
    return ArraySource(queries.read(start, stop), name), 0, stop - start


def _search(session: SearchSession, request: Request, run: tuple[Source, int, int]) -> SearchResult:
    return session.search(*run, request)
