"""The recall gate: it stores the least search setting that meets a target, or stops the job."""

from __future__ import annotations

from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

from ...errors import LowRecallError, notice
from ...runtime.budget import budget_within
from ...runtime.preflight import code_version
from ...runtime.runner import Runner
from ...storage.index import StoredIndex
from ...storage.index_folder import IndexTransaction
from ...storage.journal import key_of
from ...storage.provenance import files_of
from ...storage.sources import FILTER, GROUND_TRUTH, open_array, open_source
from ..changes.change import Change
from ..changes.prepare import copy_source
from ..session import SearchSession
from .evaluator import RecallEvaluator, evaluating_here
from .stages import Evaluation


def pass_gate(
    index: StoredIndex,
    change: Change,
    evaluation: Evaluation,
    min_recall: float | None,
    transaction: IndexTransaction,
    runner: Runner,
) -> tuple[StoredIndex, dict[str, Any]]:
    """Gives the index with its stored setting, and the recall. With no target, it only measures."""
    measured, settings = _with_search(index, {}) if min_recall else index, dict(evaluation.settings)
    with _evaluating(measured, change, evaluation, transaction, runner) as evaluator:
        setting = evaluator.setting
        if min_recall and setting and setting not in settings:  # a given one is only checked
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


def _evaluating(
    index: StoredIndex,
    change: Change,
    evaluation: Evaluation,
    transaction: IndexTransaction,
    runner: Runner,
) -> AbstractContextManager[RecallEvaluator]:
    """The workers measure recall, unless the index's folder cannot hold their scratch."""
    budget, has_vectors = runner.budget, change.kind.lossless or change.kind.stored_vectors(index)
    if not transaction.try_lock():
        notice(f"{index.path} cannot be written now, so its recall is measured in this process")
        device = budget.device if runner.in_process else "cpu"
        session = SearchSession(index, change.arrays, budget_within(budget.memory), device)
        return evaluating_here(session, evaluation)
    arrays = [] if has_vectors else copy_source(change, transaction, runner).arrays
    workspace = transaction.workspace("gate", _key(index, evaluation, runner))
    runner.require_access([index.path], workspace.folder)
    session = SearchSession(index, arrays, budget, budget.device, in_task=True, few_queries=True)
    return nullcontext(
        RecallEvaluator(session, evaluation, runner, workspace.scratch, workspace.journal)
    )


def _with_search(index: StoredIndex, settings: dict[str, Any]) -> StoredIndex:
    return replace(index, manifest=replace(index.manifest, search=settings))


def _key(index: StoredIndex, evaluation: Evaluation, runner: Runner) -> str:
    """The key changes with the index, the evaluation, and any file that the evaluation names."""
    files = [
        evaluation.queries and open_source(evaluation.queries),
        evaluation.filter and open_array(evaluation.filter, None, FILTER),
        evaluation.ground_truth and open_array(evaluation.ground_truth, None, GROUND_TRUTH),
    ]
    stamps = [each and files_of(each, None) for each in files]
    return key_of(index.identity, evaluation, stamps, runner.budget.device, code_version())
