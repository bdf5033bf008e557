"""The whole job, from the source to the published exports, in the order in which it runs."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from typing import Any

from ..errors import notice
from ..exports.exporter import Exporter, ExportSpec, require_apart, write_exports
from ..operations.changes.change import Change
from ..operations.changes.prepare import copy_source, skip_bad_rows
from ..operations.changes.select import write_selection
from ..operations.changes.write import checked_plan, outline_of, with_precision, write_index
from ..operations.index import describe
from ..operations.originals import find_originals
from ..operations.recall.gate import Gate
from ..operations.recall.stages import Evaluation
from ..runtime.cluster import Resources, start
from ..runtime.notebook import or_notebook_bars
from ..runtime.plan import Progress
from ..runtime.runner import Runner
from ..storage.export_folder import ExportTransaction
from ..storage.files import Location
from ..storage.index import StoredIndex
from ..storage.index_folder import IndexTransaction
from ..storage.sources import Source
from .history import Run, recording_failure
from .publish import Ready, publish
from .spec import JobSpec

Report = dict[str, Any]


def run_jobs(
    jobs: list[JobSpec], resources: Resources, client: Any, progress: Progress | None
) -> list[Report]:
    """Describes each index, its recall and its exports. All are checked before any is written."""
    published = dict.fromkeys(job.published for job in jobs if job.published)
    require_apart([*(output for job in jobs for output in job.outputs), *published])
    runs, shown = [Run(job.change.path, job.published) for job in jobs], or_notebook_bars(progress)
    reports, together = dict[int, Report](), dict[int | Location, list[int]]()
    for number, job in enumerate(jobs):
        together.setdefault(job.published or number, []).append(number)

    def told(stage: str, done: int, total: int) -> None:
        for run in [each for each in runs if each.has_begun and not each.has_ended][-1:]:
            run.reach(stage)
        if shown:
            shown(stage, done, total)

    with recording_failure(runs), start(resources, client, told) as runner:
        checked = [_checked(job, runner) for job in jobs]
        for numbers in together.values():
            group = [(checked[number], runs[number]) for number in numbers]
            reports |= zip(numbers, _run_together(group, runner), strict=True)
    return [reports[number] for number in range(len(jobs))]


def _run_together(jobs: list[tuple[JobSpec, Run]], runner: Runner) -> list[Report]:
    """One build, or those that publish under one pointer: all of them or none.

    The journals last until the end, so a job that is run again skips every finished task.
    """
    with ExitStack() as stack:
        reports, ready = list[Report](), list[Ready]()
        for job, run in jobs:
            run.begin()
            transaction = stack.enter_context(job.change.transaction())
            report, index, exports = run_job(job, transaction, run, runner)
            reports.append(report)
            if job.publisher:
                ready.append(Ready(job.publisher, index, exports, report.get("evaluation")))
        if ready:  # a version is verified, "check files", before it is published
            pointer = publish(ready, runner)
            reports = [report | {"published": pointer} for report in reports]
    for (_, run), report in zip(jobs, reports, strict=True):
        did_work = report["written"] or any(each["written"] for each in report["exports"])
        outcome = report.get("published", {}).get("outcome", "unchanged")
        outcome = "written" if outcome == "unchanged" and did_work else outcome
        run.end(outcome, version=report.get("published", {}).get("version"))
    return reports


def run_job(
    job: JobSpec, transaction: IndexTransaction, run: Run, runner: Runner
) -> tuple[Report, StoredIndex, list[ExportSpec]]:
    """Each step turns what the steps before it found into stages, and runs them under a journal.

    It gives the report, the index, and the exports that are still to be published.
    """
    # The index: "copy source", "find bad rows", any selection, and then the kind's own stages.
    # `_checked` has verified the files of one that an earlier run finished.
    change, results = job.change, Report(written=False)
    guard = job.publisher.guard if job.publisher else lambda rows, records: None
    if index := change.finished:
        notice(f"{index.path} already has this job's result")
        transaction.tidy_at_the_end()
        counts = dict.fromkeys(("added", "changed", "removed"), 0)
    else:
        change = skip_bad_rows(copy_source(change, transaction, runner), transaction, runner)
        if change.selecting:
            index, counts = write_selection(change, transaction, runner, guard)
        else:
            guard(change.rows, change.records)
            index = write_index(change, transaction, runner)
        results["written"] = index is not change.replaces
    if change.selecting and change.selecting.old:
        results["changes"] = counts
    run.note(rows=index.manifest.rows)

    # The recall gate: "ground truth", and then a "search" for each setting that is tried, first of
    # the index and then of each export.
    for each in (*job.exporters, job.publisher) if change.selecting else ():
        if each:
            each.check(index.manifest)
    exports = _with_originals(job.exports, index, change.arrays, runner)
    if job.evaluation or (job.min_recall and index.manifest.rows):
        previous = job.publisher.current() if job.publisher else None
        gate = Gate(job.evaluation or Evaluation(), job.min_recall, exports, previous)
        verdict = gate.judge(
            index, partial(_arrays, change, transaction, runner), transaction, runner
        )
        exports, results["evaluation"] = verdict.exports, verdict.evaluation
        run.note(recall=verdict.evaluation["recall"])
        run.note_exports(exports)
        verdict.require_passed()
        if job.min_recall and verdict.settings != index.manifest.search:
            transaction.lock()
            (index := index.with_search(verdict.settings)).commit()
    run.note_exports(exports)

    # The exports, side by side.
    exporters = [
        replace(each, spec=spec) for each, spec in zip(job.exporters, exports, strict=False)
    ]
    results["exports"] = write_exports(exporters, index, runner)
    to_publish = [each.resolved(index, runner) for each in exports[len(exporters) :]]
    return describe(index) | results, index, to_publish


def run_export(
    exporter: Exporter, index: StoredIndex, arrays: Sequence[Any], gate: Gate | None, runner: Runner
) -> Report:
    """Of an index that is left as it is. A gate keeps its scratch beside the export."""
    (spec,) = _with_originals([exporter.spec], index, arrays, runner)
    if gate:
        with ExportTransaction(exporter.folder) as transaction:
            transaction.lock()
            gate = gate._replace(exports=[spec], of_exports_only=True)
            verdict = gate.judge(index, lambda: arrays, transaction, runner)
            verdict.require_passed()
        (spec,) = verdict.exports
    return write_exports([replace(exporter, spec=spec)], index, runner)[0]


def _with_originals(
    exports: list[ExportSpec], index: StoredIndex, arrays: Sequence[Any], runner: Runner
) -> list[ExportSpec]:
    """Arrays in this process are not sent to workers for an export's sake."""
    seen = [each for each in arrays if runner.in_process or _is_shared(each)]
    return [replace(each, originals=partial(find_originals, index, seen)) for each in exports]


def _is_shared(source: Any) -> bool:
    return isinstance(source, str | os.PathLike) or (isinstance(source, Source) and source.shared)


def _arrays(change: Change, transaction: IndexTransaction, runner: Runner) -> list[Source]:
    return (copy_source(change, transaction, runner) if transaction.try_lock() else change).arrays


def _checked(job: JobSpec, runner: Runner) -> JobSpec:
    """Finds what is left to do, and refuses a job that would fail later for a known reason."""
    change = job.change.compare(job.change, runner)
    if change.finished or change.selecting:  # the second has no plan until its rows are known
        manifest = change.finished.manifest if change.finished else outline_of(change)
    else:
        manifest = checked_plan(change := with_precision(change, runner), runner)[0]
    for each in (*job.exporters, job.publisher, job.evaluation):
        if each:
            each.check(manifest)
    if job.publisher and (change.finished or not change.selecting):
        job.publisher.guard(manifest.rows, manifest.sources)
    return replace(job, change=change)
