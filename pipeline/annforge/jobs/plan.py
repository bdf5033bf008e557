"""The whole job, from the source to the published exports, in the order in which it runs."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..errors import notice
from ..exports.exporter import require_apart, write_exports
from ..operations.changes.prepare import copy_source, skip_bad_rows
from ..operations.changes.write import checked_plan, with_precision, write_index
from ..operations.index import describe
from ..operations.recall.gate import pass_gate
from ..operations.recall.stages import Evaluation
from ..runtime.cluster import Resources, start
from ..runtime.plan import Progress
from ..runtime.runner import Runner
from .spec import JobSpec


def run_jobs(
    jobs: list[JobSpec], resources: Resources, client: Any, progress: Progress | None
) -> list[dict[str, Any]]:
    """Describes each index, its recall and its exports. All are checked before any is written."""
    require_apart(output for job in jobs for output in job.outputs)
    with start(resources, client, progress) as runner:
        checked = [_checked(job, runner) for job in jobs]
        return [run_job(job, runner) for job in checked]


def run_job(job: JobSpec, runner: Runner) -> dict[str, Any]:
    """Each step turns what the steps before it found into stages, and runs them under a journal.

    The journals last until the job ends, so a job that is run again skips every finished task.
    """
    change = job.change
    with change.transaction() as transaction:
        # The index: "copy source", "find bad rows", and then the kind's own stages. `_checked`
        # has verified the files of one that an earlier run finished.
        if index := change.finished:
            notice(f"{index.path} already has this job's result")
            transaction.tidy_at_the_end()
        else:
            change = copy_source(change, transaction, runner)
            change = skip_bad_rows(change, transaction, runner)
            index = write_index(change, transaction, runner)

        # The recall gate: "ground truth", and then a "search" for each setting that is tried.
        results: dict[str, Any] = {}
        if job.evaluation or (job.min_recall and index.manifest.rows):
            evaluation = job.evaluation or Evaluation()
            index, results["evaluation"] = pass_gate(
                index, change, evaluation, job.min_recall, transaction, runner
            )

        # The exports, side by side. A version is verified, "check files", before it is published.
        results["exports"] = write_exports(job.exporters, index, runner)
        if job.publisher:
            results["published"] = job.publisher.run(index, runner, results.get("evaluation"))
    return describe(index) | results


def _checked(job: JobSpec, runner: Runner) -> JobSpec:
    """Finds what is left to do, and refuses a job that would fail later for a known reason."""
    change = job.change.compare(job.change, runner)
    change = change if change.finished else with_precision(change, runner)
    manifest = change.finished.manifest if change.finished else checked_plan(change, runner)[0]
    for each in (*job.exporters, job.publisher, job.evaluation):
        if each:
            each.check(manifest)
    return replace(job, change=change)
