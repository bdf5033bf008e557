"""The stages of a whole job, made for an index that does not exist yet. None of them can be run."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...exports.format import Export, Format
from ...runtime.budget import Budget
from ...runtime.plan import Plan
from ...settings import Settings
from ...stages.bad_rows import bad_rows_stage
from ...stages.job import Job
from ...storage.costs import Cost, reads, writes
from ...storage.export_folder import ExportFolder, Staging
from ...storage.index import StoredIndex
from ...storage.scratch import Scratch
from ...storage.segments import Segment
from ...storage.workspaces import Workspace
from ..changes.change import Change
from ..changes.write import manifest_of
from ..recall.stages import Evaluation, RecallStages
from ..session import SearchSession

NOWHERE = Path(os.devnull)
_SEARCHES = 4  # that the gate usually needs, to find its setting
# The client's own requests: for its lease, for the journal, to commit and to tidy up.
_BUILD, _GATE, _EXPORT = (reads(0, 20) + writes(0, 20),) * 3


class Step(NamedTuple):
    """The build, the gate or an export."""

    name: str
    plan: Plan
    client: Cost


def build_step(change: Change, job: Job, plan: Plan, skips_bad_rows: bool) -> Step:
    checking = [bad_rows_stage(change.input.rows, job.metric)] if skips_bad_rows else []
    return Step("build", [*checking, *plan], _BUILD)


def planned_index(change: Change, job: Job, budget: Budget) -> StoredIndex:
    """It has the columns that the build would write, and the statistics that are usual."""
    manifest, kind = manifest_of(change, job, budget.device), change.kind
    manifest = replace(manifest, statistics=kind.usual_statistics(change.params, job.rows))
    columns = kind.columns(change.params, job.source) | kind.id_columns(manifest.ids)
    segments = {
        name: (Segment(NOWHERE, (job.rows, width), np.dtype(dtype).name, job.blocks.size),)
        for name, (width, dtype, *_) in columns.items()
    }
    return StoredIndex(NOWHERE, 1, manifest, segments)


def gate_step(change: Change, index: StoredIndex, budget: Budget) -> Step:
    session = SearchSession(index, [], budget, budget.device, in_task=True, few_queries=True)
    stages = RecallStages(session, Evaluation(), Scratch(NOWHERE))
    search, tries = stages.search({}, budget), _SEARCHES if change.kind.search_setting else 1
    plan = [*stages.ground_truth(), *[search] * tries]
    return Step(
        "gate", [replace(s, peak_bytes=min(s.peak_bytes, budget.usable)) for s in plan], _GATE
    )


def export_step(format: Format[Any], options: Settings, index: StoredIndex) -> Step:
    staging = Staging(ExportFolder(NOWHERE, format.name, NOWHERE, False), Workspace(NOWHERE, ""))
    return Step(format.name, format.plan(Export(index, staging), options), _EXPORT)
