"""What a whole job would do and need, from its source's shape and at most a few of its rows."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ...errors import InputError, notice
from ...exports import format_named
from ...indexes.kind import Params
from ...runtime.budget import Budget, format_bytes
from ...runtime.plan import Plan, peak_scratch
from ...runtime.runner import ThreadRunner
from ...storage.costs import FREE, Cost
from ...storage.files import can_rename, location_of, nowhere
from ...storage.index import StoredIndex
from ...storage.sources import Declared, Source, Window
from ..changes.build import new_index
from ..changes.change import Change
from ..changes.options import BuildOptions
from ..changes.sizing import precision_trial, shard_rows_for
from ..changes.write import build_stages, stored_bytes
from ..recall.stages import Evaluation
from .advice import balance_warnings, list_warnings, shard_warnings
from .estimates import stage_cost, timing, traffic
from .options import PlanOptions, export_options
from .rates import ASSUMED, LATENCY, STREAM_RATE, Rates, measured
from .steps import (
    Step,
    Version,
    build_step,
    export_step,
    gate_step,
    planned_index,
    publish_step,
)

__all__ = ["PlanOptions", "Version", "describe_plan"]
_MOST_ROWS = 2**31 - 1


def describe_plan(
    given: Any,
    params: Params,
    exports: Any,
    options: PlanOptions,
    evaluation: Evaluation | None = None,
    version: Version | None = None,
) -> dict[str, Any]:
    """Only a job file asks for an `evaluation`, or for a `version` to be published."""
    source, budget = options.source(given), options.budget()
    published = export_options(version and version.formats)
    targets = [*export_options(exports).items(), *published.items()]
    paths = [source.path, *(chosen.pop("path", None) for _, chosen in targets)]
    remote = any(path and not can_rename(location_of(path)) for path in paths)
    remote = remote if options.object_storage is None else options.object_storage
    if params.attributes:
        notice("this plans the graph without its labels, which take about as long again")
        params = params.model_copy(update={"labels": None})
    change = _change(source, params, options.shard_rows, options.row_ids(source))
    change = replace(change, path=nowhere(remote))  # a bucket has other stages than a disk
    budget = budget.writing_to(change.path)
    notice(*source.notices)
    if not isinstance(source, Declared) and (trial := precision_trial(change)):
        change = replace(change, quantized=ThreadRunner(budget, None).call("try precision", trial))
    job, plan = build_stages(
        change, shard_rows_for(change, budget), budget.device, options.in_process
    )
    index = planned_index(change, job, budget)
    gated = options.min_recall or evaluation
    if (targets or gated) and not change.params.adds_rows:
        raise InputError("this build adds no rows to gate or export; plan it without those")

    steps = [build_step(change, job, plan, options.on_bad_row == "skip")]
    exported, too_small = list[dict[str, Any]](), list[str]()
    for name, chosen in targets:
        step, sizes, problems = _export(name, chosen, index, bool(gated))
        steps, exported, too_small = [*steps, step], [*exported, sizes], too_small + problems
    if gated:
        formats = [(format_named(name), chosen) for name, chosen in targets]
        served = [(format, format.options(**chosen)) for format, chosen in formats]
        steps.insert(1, gate_step(index, budget, evaluation, options, served))
    if version:
        in_version = exported[len(targets) - len(published) :]
        steps.append(publish_step(index, sum(each["bytes"] for each in in_version), version))

    rates, estimate = _rates(source, options, remote)
    whole_plan = [stage for step in steps for stage in step.plan]
    whole = sum((*map(stage_cost, whole_plan), *(step.client for step in steps)), FREE)
    stages = [line for step in steps for line in _lines(step, whole, rates, budget)]
    longest = max((each["longest_task"] for each in stages), key=lambda task: task["share"])
    shards = change.kind.shard_count(job)
    return {
        "kind": params.kind,
        "rows": source.rows,
        "dim": source.dim,
        "workers": budget.workers,
        "worker_memory": budget.memory,
        "object_storage": remote,
        "shard_rows": job.shard_rows,
        "shards": shards,
        "stages": stages,
        **{key: sum(each[key] for each in stages) for key in ("tasks", *traffic(whole))},
        "peak_host_bytes": max(stage["host_bytes"] for stage in stages),
        "peak_device_bytes": max(stage["device_bytes"] for stage in stages),
        "scratch_bytes": peak_scratch(plan),
        "source_bytes": source.rows * source.dim * source.stored_bytes,
        "index_bytes": stored_bytes(change),
        "exports": exported,
        "longest_task": longest,
        "seconds": rates and round(sum(each["seconds"] for each in stages), 3),
        "estimate": estimate,
        "most_rows_in_one_shard": _most_rows(source, params, budget, change.quantized),
        "warnings": [
            *list_warnings(change),
            *shard_warnings(change, job.shard_rows, shards, budget),
            *balance_warnings(longest, longest["share"] * ASSUMED.seconds(whole), budget),
            *too_small,
        ],
        "refusal": _refusal(whole_plan, budget) or next(iter(too_small), None),
    }


def _change(
    source: Source, params: Params, shard_rows: int | None = None, ids: Source | None = None
) -> Change:
    """A window has no identity, which would take a pass to find."""
    ids = ids and Window(ids, 0, ids.rows)
    options = BuildOptions(shard_rows=shard_rows, ids=ids)
    return new_index(Window(source, 0, source.rows), str(nowhere()), params, options)


def _export(
    name: str, chosen: dict[str, Any], index: StoredIndex, gated: bool
) -> tuple[Step, dict[str, Any], list[str]]:
    """Its stages, its sizes, and the warning if it cannot hold the rows."""
    format, manifest, problems = format_named(name), index.manifest, []
    options = format.options(**chosen)
    try:
        format.check(manifest, options)
    except InputError as error:
        if manifest.kind not in format.kinds or manifest.rows <= format.most_rows:
            raise
        problems.append(str(error))
    size, serving = format.footprint(manifest, options)
    sizes = {"format": name, "bytes": size, "serve_memory_bytes": serving}
    return export_step(format, options, index, gated), sizes, problems


def _rates(source: Source, options: PlanOptions, remote: bool) -> tuple[Rates | None, str]:
    """What the times follow from, and that in words."""
    if options.gpu_memory is not None:
        return None, "There is no estimate of the time, since no GPU has been tried."
    if not options.trial:
        return None, "There is no estimate of the time without a trial."
    storage = (
        f". They assume that object storage answers in {1000 * LATENCY:g} ms, and gives each task "
        f"{format_bytes(STREAM_RATE)} a second"
        if remote
        else " and its temporary folder"
    )
    basis = f"The times are estimates, from a short trial of one of this machine's cores{storage}."
    return measured(source, remote), basis


def _lines(
    step: Step, whole: Cost, rates: Rates | None, budget: Budget
) -> Iterator[dict[str, Any]]:
    """The client's own requests count with the step's last stage, so that the lines add up."""
    peaks = budget.host_peaks(step.plan)
    for number, (stage, host_bytes) in enumerate(zip(step.plan, peaks, strict=True), 1):
        yield {
            "name": stage.name,
            "step": step.name,
            "tasks": stage.tasks,
            "host_bytes": host_bytes,
            "device_bytes": budget.device_peak(stage),
            "scratch_bytes": stage.scratch_bytes,
            **traffic(stage_cost(stage) + (step.client if number == len(step.plan) else FREE)),
            **timing(stage, whole, rates, budget),
        }


def _refusal(plan: Plan, budget: Budget) -> str | None:
    try:
        budget.require_fit(plan)
    except InputError as error:
        return str(error)
    return None


def _most_rows(like: Source, params: Params, budget: Budget, quantized: bool | None) -> int:
    """The most rows that one worker could build as a single shard."""
    low, high = 0, _MOST_ROWS
    while low < high:
        rows, fits = (low + high + 1) // 2, True
        with suppress(InputError):  # too few rows for the parameters
            change = _change(Declared(like.name, (rows, like.dim), like.dtype), params)
            fits = (
                _refusal(
                    build_stages(replace(change, quantized=quantized), rows, budget.device)[1],
                    budget,
                )
                is None
            )
        low, high = (rows, high) if fits else (low, rows - 1)
    return low
