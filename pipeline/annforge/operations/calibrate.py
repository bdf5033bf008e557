"""Finds the least search effort that meets a recall target, and makes it the index's default."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..errors import InputError
from ..storage.index import StoredIndex
from ..storage.leases import exclusive
from .recall import RecallEvaluator
from .session import Request, SearchSession


def calibrated(
    session: SearchSession,
    target: float,
    /,
    queries: Any = None,
    k: int = 10,
    filter: Any = None,
    ground_truth: Any = None,
    report: Any = None,
    **settings: Any,
) -> tuple[StoredIndex, dict[str, Any]]:
    """With its evaluation. An effort that is among the settings is only checked."""
    index = session.index
    plain = replace(index, manifest=replace(index.manifest, search={}))
    trial = RecallEvaluator(
        session, queries, Request.checked(plain, k, filter, settings), ground_truth
    )
    result = trial.run() if trial.effort in settings else trial.least_effort(target)
    search = settings | {name: result[name] for name in result if name == trial.effort}
    if result["recall"] >= target and search != index.manifest.search:
        index = replace(index, manifest=replace(index.manifest, search=search))
        with exclusive(index.path, index.path):
            if not index.is_current():
                raise InputError(f"another job has just changed {index.path}; run this one again")
            index.commit()
    return index, result
