"""Plans the index that a `Change` describes, runs its stages, and commits it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from importlib.metadata import version
from typing import Any

from ...errors import InputError, PrecisionError, notice
from ...indexes.kind import Kind
from ...runtime.budget import Budget, require_room
from ...runtime.meter import resident_bytes
from ...runtime.plan import Plan, peak_scratch
from ...runtime.preflight import code_version
from ...runtime.runner import Outcome, Runner
from ...stages.columns import column_stages
from ...stages.ids import form_of, id_stages
from ...stages.job import Job
from ...stages.source_copy import SourceCopy, reads_slowly
from ...storage.arrays import NewArrays
from ...storage.blocks import Blocks, most_block_rows
from ...storage.checked_sources import Checksummed
from ...storage.columns import HASHES, INTEGER_IDS, STRING_IDS
from ...storage.files import Location
from ...storage.groups import generation_of
from ...storage.index import Manifest, StoredIndex
from ...storage.index_folder import IndexTransaction, Staged, unfinished_conditions
from ...storage.journal import key_of
from ...storage.receipts import extents_of
from ...storage.scratch import Scratch
from ...storage.segments import Segment
from .change import Change
from .inputs import Input
from .sizing import precision_trial, provisional, shard_rows_for


def write_index(change: Change, transaction: IndexTransaction, runner: Runner) -> StoredIndex:
    index, staged = staged_index(change, transaction, runner)
    transaction.commit(index, [staged])
    return index


def staged_index(
    change: Change, transaction: IndexTransaction, runner: Runner, part: str = ""
) -> tuple[StoredIndex, Staged]:
    """The index as it will be, once it is committed."""
    try:
        return _staged(with_precision(change, runner), transaction, runner, part)
    except PrecisionError:
        notice("8-bit points are too coarse after all, so the build starts again in smaller shards")
        return _staged(replace(change, quantized=False), transaction, runner, part)


def _staged(
    change: Change, transaction: IndexTransaction, runner: Runner, part: str
) -> tuple[StoredIndex, Staged]:
    manifest, outline = checked_plan(change, runner)
    notice(*manifest.notices)
    workspace, generation = staged = transaction.stage(
        change.key,
        part,
        shard_rows=manifest.shard_rows,
        quantized=change.quantized,
        plan=key_of(code_version(), manifest.device, [(each.name, each.tasks) for each in outline]),
        inputs=key_of(change.input.stamps),
    )
    runner.require_access(change.input.locations, workspace.folder)
    folders = workspace.folder, generation.folder
    job, plan = build_stages(
        change, manifest.shard_rows, manifest.device, runner.in_process, folders
    )
    change.kind.create_columns(change.params, job, manifest.ids, change.kept)
    resident = resident_bytes() if runner.in_process else 0
    with runner.compiling_ahead(change.kind.late_kernels, job.source.dtype):
        outcome = runner.run(plan, workspace.journal)

    if isinstance(given := change.input, Input):
        with workspace.journal.forgetting_if(InputError):
            given.require_unchanged()
            if manifest.sources:  # an index that is only trained records no source
                assert isinstance(job.source, Checksummed)
                last = manifest.sources[-1] | {
                    "fingerprint": runner.call("fingerprint", job.source.fingerprint),
                    "contents": given.contents(job.source, job.blocks.size, outcome.receipts),
                }
                manifest = replace(manifest, sources=[*manifest.sources[:-1], last])
    if outcome.statistics.get("precision") == "int8":  # the estimates may have allowed for float32
        known = replace(change, quantized=True)
        plan = build_stages(known, manifest.shard_rows, manifest.device, runner.in_process)[1]
    budget = runner.budget.writing_to(change.path)
    manifest = replace(manifest, memory=_memory(budget, resident, plan, outcome))
    segments = job.arrays.segments(extents_of(outcome.receipts))
    return _result(change, manifest, generation.final_folder, segments, outcome), staged


def build_stages(
    change: Change,
    shard_rows: int,
    device: str = "cpu",
    in_process: bool = True,
    folders: tuple[Location, Location] | None = None,
) -> tuple[Job, Plan]:
    """`folders` are for scratch and for the new arrays. Without them, the stages cannot be run."""
    scratch_folder, arrays_folder = folders or (change.path, change.path)
    scratch, given = Scratch(scratch_folder), change.input
    sorted_rows = None if isinstance(given, Input) else given.sorted_rows
    source, filling = sorted_rows(scratch) if sorted_rows else (given.rows, [])
    blocks = Blocks(source.rows, Blocks.even(shard_rows, most_block_rows(source.dim)).size)
    if reads_slowly(source, blocks) or not (source.shared or in_process):
        copy = SourceCopy(source, blocks, scratch)
        source, filling = copy, [*filling, copy.stage(source)]
    if isinstance(given, Input):
        source = given.checksummed(source, blocks)
    arrays, metric = NewArrays(arrays_folder, blocks), change.params.metric
    job = Job(
        source,
        arrays,
        scratch,
        metric,
        change.seed,
        shard_rows,
        change.base,
        quantized=bool(change.quantized),
        ids=_id_form(change),
        on_gpu=device == "cuda",
        hashes=_stores_hashes(change),
        attributes=given.types,
    )
    ids = id_stages(job, given.row_ids) if given.row_ids else []
    columns = column_stages(job, given.columns)
    return job, [*ids, *columns, *filling, *change.stages(change.params, job)]


def _id_form(change: Change) -> str | None:
    columns = change.input.columns
    return form_of(change.input.row_ids or columns.get(INTEGER_IDS) or columns.get(STRING_IDS))


def _stores_hashes(change: Change) -> bool:
    """They serve a sync, which needs ids. An index has them for all its rows, or for none."""
    if not isinstance(change.input, Input):
        return False
    if change.base and change.base.manifest.rows:
        return HASHES in change.base.arrays
    return change.kind.keeps_hashes and bool(change.input.ids)


def with_precision(change: Change, runner: Runner) -> Change:
    """Tries 8-bit points, if float32 would need more shards or would not fit."""
    if change.quantized is not None or not (trial := precision_trial(change)):
        return change
    if "quantized" in (earlier := unfinished_conditions(change.path, change.key)):
        return replace(change, quantized=earlier["quantized"])
    with suppress(InputError):
        rows = shard_rows_for(change, runner.budget)
        if rows == shard_rows_for(replace(change, quantized=True), runner.budget):
            _fitting(change, rows, runner)
            return change
    if change.base and change.base.manifest.rows:
        return replace(change, quantized=change.base.manifest.statistics["precision"] == "int8")
    if not (change.input.rows.shared or runner.in_process):  # it is tried once it has been copied
        return change
    runner.require_access(change.input.locations)
    return replace(change, quantized=runner.call("try precision", trial))


def checked_plan(change: Change, runner: Runner) -> tuple[Manifest, Plan]:
    """The manifest that the index will have, and its stages. They must fit memory and disk."""
    earlier = unfinished_conditions(change.path, change.key).get("shard_rows")
    with suppress(InputError):  # an unfinished run's shards serve on any workers that they fit
        if earlier:
            return _fitting(change, earlier, runner)
    manifest, plan = _fitting(change, shard_rows_for(change, runner.budget), runner)
    require_room(change.path, stored_bytes(change) + peak_scratch(plan))
    return manifest, plan


def stored_bytes(change: Change) -> int:
    return change.kind.stored_bytes(change.params, change.input.rows, _id_form(change))


def _fitting(change: Change, shard_rows: int, runner: Runner) -> tuple[Manifest, Plan]:
    job, plan = build_stages(change, shard_rows, runner.budget.device, runner.in_process)
    runner.budget.require_fit(plan)
    return manifest_of(change, job, runner.budget.device), plan


def manifest_of(change: Change, job: Job, device: str) -> Manifest:
    return replace(
        outline_of(change), shard_rows=job.shard_rows, block_rows=job.blocks.size, device=device
    )


def outline_of(change: Change) -> Manifest:
    """The manifest, as far as it is known without a plan."""
    rows = provisional(change.input.rows) if change.selecting else change.input.rows
    return Manifest(
        kind=change.params.kind,
        rows=rows.rows if change.selecting else change.rows,
        dim=rows.dim,
        dtype=rows.dtype.name,
        params=change.params.model_dump(),
        seed=change.seed,
        shard_rows=rows.rows,
        block_rows=most_block_rows(rows.dim),
        sources=change.records,
        built_by=f"annforge {version('annforge')}",
        notices=list(change.notices),
        ids=_id_form(change),
        job=change.key,
        search=dict(change.search),
        attributes=dict(change.input.types),
        table=dict(change.table),
    )


def _result(
    change: Change, manifest: Manifest, folder: Location, new: dict[str, Segment], outcome: Outcome
) -> StoredIndex:
    earlier, segments = change.base.segments if change.base else {}, dict(change.kept)
    replaced = change.kind.replaced_by_extend(change.params, change.input.rows)
    segments |= earlier
    for name, segment in new.items():
        kept = () if name in replaced else earlier.get(name, ())
        segments[name] = *kept, replace(segment, folder=folder / name)
    inherited = (each.statistics for each in change.inherited)
    statistics = combined_statistics(change.kind, [*inherited, outcome.statistics])
    notice(*(remarks := change.kind.remarks(statistics)))
    manifest = replace(
        manifest, notices=manifest.notices + remarks, statistics=statistics, seconds=outcome.seconds
    )
    return StoredIndex(change.path, generation_of(folder), manifest, segments)


def combined_statistics(kind: Kind[Any, Any], found: list[dict[str, Any]]) -> dict[str, Any]:
    statistics: dict[str, Any] = {}
    for more in found:
        shared = statistics.keys() & more.keys() & kind.totals.keys()
        statistics |= more | {
            name: kind.totals[name](statistics[name], more[name]) for name in shared
        }
    return statistics


def _memory(budget: Budget, resident: int, plan: Plan, outcome: Outcome) -> dict[str, Any]:
    stages = {
        stage.name: {"predicted": predicted, "measured": outcome.peaks[stage.name]}
        for stage, predicted in zip(plan, budget.host_peaks(plan, resident), strict=True)
    }
    most = {
        side: max((each[side] for each in stages.values()), default=0)
        for side in ("predicted", "measured")
    }
    return {**most, "stages": stages}
