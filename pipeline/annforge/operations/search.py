"""A search of many queries, as a job: each worker loads the index, and takes large batches."""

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
from .filters import Filter
from .queries import open_queries
from .session import Request, SearchResult, SearchSession

_MANY_QUERIES = 65_536
_TASK_BYTES = 2**27


def search_in_batches(
    session: SearchSession,
    queries: Any,
    k: int,
    filter: Filter,
    settings: dict[str, Any],
    *where: Any,
) -> tuple[int, Iterator[SearchResult]]:
    """How many queries there are, and the results of one batch after another."""
    request = Request.checked(session.index, k, filter, settings)
    source = open_queries(session.index.manifest, queries)
    return source.rows, _batches(session, source, request, *where)


def _batches(
    session: SearchSession,
    queries: Source,
    request: Request,
    resources: Resources,
    client: Any,
    progress: Progress | None,
) -> Iterator[SearchResult]:
    """Only one batch for each worker is held at once."""
    has_workers = any(each is not None for each in (client, resources.cluster, resources.workers))
    per_query = 36 * request.k + (0 if queries.shared else 8 * queries.dim)
    few = queries.rows <= _MANY_QUERIES and queries.rows * per_query <= _TASK_BYTES
    if few and not has_workers:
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
        batches = Blocks.even(queries.rows, min(most, ceil_div(queries.rows, budget.workers)))
        for first, stop in Blocks(len(batches), budget.workers):
            stage = Stage(
                "search",
                partial(_search, session, request),
                stop - first,
                budget.usable,  # the index may take it all
                inputs=partial(_batch_of, queries, batches, first),
            )
            yield from runner.run([stage]).summaries


def _batch_of(queries: Source, batches: Blocks, first: int, task: int) -> tuple[Source, int, int]:
    start, stop = batches[first + task]
    if queries.shared:
        return queries, start, stop
    name = f"{queries.name} from row {start} on" if start else queries.name
    return ArraySource(queries.read(start, stop), name), 0, stop - start


def _search(
    session: SearchSession, request: Request, batch: tuple[Source, int, int]
) -> SearchResult:
    return session.search(*batch, request)
