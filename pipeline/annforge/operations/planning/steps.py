"""The stages of a whole job, made for an index that does not exist yet. None of them can be run."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...exports.exporter import export_stages
from ...exports.format import Export, Format
from ...indexes import kind_named
from ...kernels.arrays import ceil_div
from ...runtime.budget import Budget
from ...runtime.plan import Plan, Stage
from ...settings import Settings
from ...stages.bad_rows import bad_rows_stage
from ...stages.job import Job
from ...stages.work import copying
from ...storage.costs import Cost, reads, writes
from ...storage.index import StoredIndex
from ...storage.scratch import Scratch
from ...storage.segments import Segment
from ..changes.change import Change
from ..changes.write import manifest_of
from ..recall.stages import Evaluation, RecallStages
from ..session import SearchSession
from .options import PlanOptions

_SEARCHES = 4  # that the gate usually needs, to find its setting
_CHUNKS_PER_TASK, _CHECKED_BYTES = 16, 2**24
# The client's own requests: for its lease, for the journal, to commit and to tidy up.
_BUILD = reads(0, 40) + writes(0, 60)  # it also opens the source, and frees scratch
_GATE = _EXPORT = reads(0, 20) + writes(0, 20)


class Step(NamedTuple):
    """The build, the gate or an export."""

    name: str
    plan: Plan
    client: Cost


class Version(NamedTuple):
    """What a job publishes."""

    formats: Any
    keeps_index: bool


def build_step(change: Change, job: Job, plan: Plan, skips_bad_rows: bool) -> Step:
    checking = [bad_rows_stage(change.input.rows, job.metric)] if skips_bad_rows else []
    return Step("build", [*checking, *plan], _BUILD)


def planned_index(change: Change, job: Job, budget: Budget) -> StoredIndex:
    """It has the columns that the build would write, and the statistics that are usual."""
    manifest, kind = manifest_of(change, job, budget.device), change.kind
    manifest = replace(manifest, statistics=kind.usual_statistics(change.params, job.rows))
    columns = kind.columns(change.params, job.source) | kind.id_columns(manifest.ids)
    segments = {
        name: (Segment(change.path, (job.rows, width), np.dtype(dtype).name, job.blocks.size),)
        for name, (width, dtype, *_) in columns.items()
    }
    return StoredIndex(change.path, 1, manifest, segments)


def gate_step(
    index: StoredIndex,
    budget: Budget,
    evaluation: Evaluation | None,
    options: PlanOptions,
    exports: Sequence[tuple[Format[Any], Settings]],
) -> Step:
    """An engine's search is taken to cost what the index's own does."""
    evaluation, kind = evaluation or Evaluation(), kind_named(index.manifest.kind)
    session = SearchSession(index, [], budget, budget.device, in_task=True, few_queries=True)
    stages = RecallStages(session, evaluation, Scratch(index.path))
    calibrates = options.min_recall and kind.search_setting not in (None, *evaluation.settings)
    search = stages.search({}, budget)
    loading, searching = kind.search_costs(index, ceil_div(stages.count, search.tasks), budget)
    again = searching if options.in_process else loading + searching  # a worker keeps no searcher
    tries = [loading + searching, *[again] * (_SEARCHES - 1 if calibrates else 0)]
    searches = [replace(search, cost=search.cost + search.tasks * each) for each in tries]
    plan = [*stages.ground_truth(), *searches]
    for format, chosen in exports:
        if engine := format.engine(Export.described(index, index.path), chosen):
            plan += engine.stages()
            plan += [replace(each, name=f"search {format.name}") for each in searches]
    return Step(
        "gate", [replace(s, peak_bytes=min(s.peak_bytes, budget.usable)) for s in plan], _GATE
    )


def export_step(format: Format[Any], options: Settings, index: StoredIndex, gated: bool) -> Step:
    export = Export.described(index, index.path)
    return Step(format.name, export_stages(format, export, options, gated), _EXPORT)


def publish_step(index: StoredIndex, export_bytes: int, version: Version) -> Step:
    """After a version's exports: the copy of the index, and the check of all that it holds."""
    segments = index.all_segments if version.keeps_index else []
    size, chunks = sum(each.nbytes for each in segments), sum(len(s.chunks) for s in segments)
    tasks, pieces = ceil_div(chunks, _CHUNKS_PER_TASK), ceil_div(export_bytes, _CHECKED_BYTES)
    reading = reads(size, chunks) + copying(size)
    checking = reading + reads(export_bytes, pieces) + copying(export_bytes)
    stages = [
        ("copy index", tasks, reading + writes(size, chunks)),
        ("check files", tasks + pieces, checking),
    ]
    plan = [Stage.on_host(name, int, n, _CHECKED_BYTES, cost=cost) for name, n, cost in stages if n]
    return Step("publish", plan, _EXPORT)
