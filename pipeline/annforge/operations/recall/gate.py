"""The recall gate. It measures an index and each of its exports, and finds their settings."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ...errors import LowRecallError, notice
from ...exports.exporter import ExportSpec
from ...indexes import kind_named
from ...runtime.budget import budget_within
from ...runtime.preflight import code_version
from ...runtime.runner import Runner
from ...storage.files import free_file
from ...storage.index import StoredIndex
from ...storage.journal import key_of
from ...storage.provenance import files_of
from ...storage.sources import FILTER, GROUND_TRUTH, Source, open_array
from ...storage.transactions import Transaction
from ..originals import find_originals
from ..queries import open_queries
from ..report import MARK, Measured, write_report
from ..session import SearchSession
from .evaluator import RecallEvaluator, evaluating_here
from .served import Served, fit_export, measure_export
from .stages import Evaluation


class Verdict(NamedTuple):
    settings: dict[str, Any]  # for the index
    evaluation: dict[str, Any]  # of the index
    exports: list[ExportSpec]  # with their settings, precision and recall
    failure: str | None

    def require_passed(self) -> None:
        if self.failure:
            raise LowRecallError(self.failure)


class Gate(NamedTuple):
    """With no target, it only measures."""

    evaluation: Evaluation
    target: float | None
    exports: Sequence[ExportSpec]
    previous: dict[str, Any] | None = None  # the current version's, for the report
    of_exports_only: bool = False  # the index's own recall then fails nothing

    def judge(
        self,
        index: StoredIndex,
        arrays: Callable[[], Sequence[Source]],
        transaction: Transaction,
        runner: Runner,
    ) -> Verdict:
        """`arrays` gives those of the index's sources that have no path, where workers see them."""
        page = self.evaluation.report and free_file(self.evaluation.report, MARK)
        target, settings = self.target, dict(self.evaluation.settings)
        index = index.with_search({}) if target else index
        with _evaluating(index, arrays, self.evaluation, transaction, runner) as evaluator:
            setting, failure = evaluator.setting, None
            given = setting in settings  # then it is only checked
            own = evaluator.calibrate(target) if target and not given else evaluator.run()
            if target and setting and not given:
                settings[setting] = own[setting]
            if target and own["recall"] < target and not self.of_exports_only:
                remedy = kind_named(index.manifest.kind).recall_remedy(index.manifest)
                remedy = f"raise evaluate.{setting}, or leave it out" if given else remedy
                failure = f"the recall of {index.path} is {self._below(own['recall'])}; {remedy}"
            index = index.with_search(settings) if target else index
            measured = [] if failure else self._exports(index, evaluator, own, given)
            for spec, served in measured:
                if target and served and served.recall < target and not failure:
                    failure = (
                        f"{served.engine.name} would serve the {spec.format.name} export of "
                        f"{index.path} at a recall of {self._below(served.recall)}; "
                        f"{served.engine.remedy()}"
                    )
            if page:
                exports = {
                    spec.format.name: {
                        "search": s.settings,
                        "evaluation": s.evaluation(target, True),
                    }
                    for spec, s in measured
                    if s
                }
                result = evaluator.asked | own | {"curve": evaluator.curve()}
                found = Measured(index, result, exports, target, failure, self.previous)
                own = own | {"report": write_report(page, found, evaluator.runner)}
        specs = [served.applied_to(spec, target) if served else spec for spec, served in measured]
        return Verdict(settings, own, specs, failure)

    def _below(self, recall: float) -> str:
        return f"{recall:.4f}, below min_recall {self.target}, so nothing was exported or published"

    def _exports(
        self, index: StoredIndex, evaluator: RecallEvaluator, own: dict[str, Any], given: bool
    ) -> list[tuple[ExportSpec, Served | None]]:
        found, known = [], dict[str, Served]()
        originals = partial(find_originals, index, evaluator.session.sources)
        evaluator = evaluator.unfiltered() if self.exports else evaluator
        value = index.manifest.search.get(evaluator.setting or "", 0)
        for spec in self.exports:
            spec = replace(spec.resolved(index, evaluator.runner), originals=originals)
            name, key = spec.format.name, key_of(spec.format.name, spec.options.model_dump())
            if (engine := spec.engine(index)) and key not in known:
                if self.target:
                    known[key] = fit_export(engine, name, evaluator, self.target, value, given)
                else:
                    known[key] = measure_export(engine.for_top(evaluator.k), name, evaluator, own)
            found.append((spec, known.get(key)))
        return found


def _evaluating(
    index: StoredIndex,
    arrays: Callable[[], Sequence[Source]],
    evaluation: Evaluation,
    transaction: Transaction,
    runner: Runner,
) -> AbstractContextManager[RecallEvaluator]:
    """The workers measure recall, unless the folder cannot hold their scratch."""
    budget, kind = runner.budget, kind_named(index.manifest.kind)
    if not transaction.try_lock():
        notice(f"{transaction.target} cannot be written now, so recall is measured in this process")
        device = budget.device if runner.in_process else "cpu"
        session = SearchSession(index, arrays(), budget_within(budget.memory), device)
        return evaluating_here(session, evaluation)
    sources = [] if kind.lossless or kind.stored_vectors(index) else arrays()
    workspace = transaction.workspace("gate", _key(index, evaluation, runner))
    runner.require_access([index.path], workspace.folder)
    session = SearchSession(index, sources, budget, budget.device, in_task=True, few_queries=True)
    return nullcontext(
        RecallEvaluator(session, evaluation, runner, workspace.scratch, workspace.journal)
    )


def _key(index: StoredIndex, evaluation: Evaluation, runner: Runner) -> str:
    """The key changes with the index, the evaluation, and any file that the evaluation names."""
    files = [
        None if evaluation.queries is None else open_queries(index.manifest, evaluation.queries),
        evaluation.filter and open_array(evaluation.filter, None, FILTER),
        evaluation.ground_truth and open_array(evaluation.ground_truth, None, GROUND_TRUTH),
    ]
    stamps = [each and (files_of(each, None) if each.path else each.identity()) for each in files]
    return key_of(index.identity, evaluation, stamps, runner.budget.device, code_version())
