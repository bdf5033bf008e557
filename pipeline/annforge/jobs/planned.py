"""`plan` for a job file. It opens the sources, but neither the outputs nor the cluster."""

from __future__ import annotations

import os
from functools import partial
from typing import Any

from ..errors import InputError, notice
from ..operations.changes.table import RULES
from ..operations.planning import PlanOptions, Version, describe_plan
from ..runtime.cluster import Resources
from ..storage.files import can_rename, location_of
from .files import Build, read_builds


def plan_job_file(path: Any, exports: Any, options: PlanOptions) -> list[dict[str, Any]]:
    """What `options` sets overrides the file."""
    if not isinstance(path, str | os.PathLike) or exports is not None:
        raise InputError("plan takes a source and its params, or else a job file and no exports")
    return read_builds(path, partial(_planned, options.model_dump(exclude_unset=True)))[0]


def _planned(given: dict[str, Any], build: Build, resources: Resources) -> dict[str, Any]:
    in_file = build.options.model_dump(include={"array", "ids", "on_bad_row", "shard_rows"})
    in_file |= resources.model_dump(include={"cluster", "workers", "memory"})
    in_file["min_recall"] = build.schedule.min_recall
    if "cluster" in given:
        del in_file["workers"]
    if "shape" in given and in_file["ids"] not in (None, "text"):  # there is no column to look at
        in_file["ids"] = "int64"
    if not can_rename(location_of(build.path)):
        in_file["object_storage"] = True
    options = PlanOptions(**in_file | given)
    if resources.device == "cuda" and options.gpu_memory is None:
        raise InputError("the job runs on GPUs; add --gpu-memory")
    if build.schedule.extend or build.schedule.sync:
        notice(f"this plans the first build of {build.path}, and not a later run that changes it")
    if unplanned := build.options.model_dump(include={*RULES, "attributes"}, exclude_none=True):
        notice(f"this plans one index of all the rows, and leaves out {' and '.join(unplanned)}")
    source, publish = None if options.shape else build.source, build.publish
    version = Version(publish.formats, publish.keeps_index) if publish else None
    return describe_plan(source, build.params, build.exports, options, build.evaluation, version)
