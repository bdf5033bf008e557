"""The recall gate: it stores the least search setting that meets a target, or stops the job."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from ...errors import LowRecallError
from ...runtime.preflight import code_version
from ...runtime.runner import Runner
from ...storage.index import StoredIndex
from ...storage.index_folder import IndexTransaction
from ...storage.journal import key_of
from ...storage.provenance import files_of
from ...storage.sources import FILTER, GROUND_TRUTH, Source, open_array, open_source
from ..session import SearchSession
from .evaluator import RecallEvaluator
from .stages import Evaluation


def pass_gate(
    index: StoredIndex,
    sources: Sequence[Source],
    evaluation: Evaluation,
    min_recall: float | None,
    transaction: IndexTransaction,
    runner: Runner,
) -> tuple[StoredIndex, dict[str, Any]]:
    """`sources` are the index's sources that have no path. With no target, this only measures."""
    measured = _with_search(index, {}) if min_recall else index
    workspace = transaction.workspace("gate", _key(measured, evaluation, runner))
    runner.require_access([index.path], workspace.folder)
    budget = runner.budget
    session = SearchSession(
        measured, sources, budget, budget.device, in_task=True, few_queries=True
    )
    evaluator = RecallEvaluator(session, evaluation, runner, workspace.scratch, workspace.journal)
    settings, setting = dict(evaluation.settings), evaluator.setting
    if min_recall and setting and setting not in settings:  # one that the job gives is only checked
        result = evaluator.calibrate(min_recall)
        settings[setting] = result[setting]
    else:
        result = evaluator.run()
    result = evaluator.reported(result)
    if min_recall and result["recall"] < min_recall:
        raise LowRecallError(
            f"the recall of {index.path} is {result['recall']:.4f}, below "
            f"min_recall {min_recall}, so it was not exported or published"
        )
    if min_recall and settings != index.manifest.search:
        transaction.lock()
        (index := _with_search(index, settings)).commit()
    return index, result


def _with_search(index: StoredIndex, settings: dict[str, Any]) -> StoredIndex:
    return replace(index, manifest=replace(index.manifest, search=settings))


def _key(index: StoredIndex, evaluation: Evaluation, runner: Runner) -> str:
    """It changes with the index, with the question, and with any file that the question names."""
    files = [
        evaluation.queries and open_source(evaluation.queries),
        evaluation.filter and open_array(evaluation.filter, None, FILTER),
        evaluation.ground_truth and open_array(evaluation.ground_truth, None, GROUND_TRUTH),
    ]
    stamps = [each and files_of(each, None) for each in files]
    return key_of(index.identity, evaluation, stamps, runner.budget.device, code_version())
