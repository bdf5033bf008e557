"""Writes the result of a change that selects rows: a selection, and then each part's index."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from ...errors import InputError, notice
from ...runtime.preflight import code_version
from ...runtime.runner import Outcome, Runner
from ...stages.selection.plan import Selection
from ...stages.selection.saved import SelectedPart
from ...stages.selection.sides import Held, Offered, Unchanged
from ...storage.conditions import Condition
from ...storage.ids import Ids
from ...storage.index import StoredIndex
from ...storage.index_folder import IndexTransaction
from ...storage.journal import key_of
from ...storage.provenance import Record, file_edges
from ...storage.sources import Source
from .change import Change
from .inputs import Input
from .renew import Renewing
from .write import combined_statistics, staged_index

Counts = dict[str, int]


def write_selection(
    change: Change,
    transaction: IndexTransaction,
    runner: Runner,
    guard: Callable[[int, Sequence[Record]], None],
) -> tuple[StoredIndex, Counts]:
    """The index, which is the old one if nothing was deleted; and how many rows changed."""
    assert change.selecting
    old, given = change.selecting.old, change.input
    notice(*change.notices)
    parts, outcome = _select(change, transaction, runner, reuses_rows=True)
    rows, counts = sum(part.rows for part in parts), outcome.statistics.get("counts", {})
    if not rows:
        raise InputError(
            f"no row would be left in {change.path}, so nothing is written; check the source and "
            "the condition, or remove the index"
        )
    if absent := counts.get("absent", 0) * (change.selecting.deleting is not None):
        notice(f"{absent:,} of the ids to delete are not in the index")
    counts = {name: counts.get(name, 0) for name in ("added", "changed")}
    counts["removed"] = (old.manifest.rows if old else 0) + counts["added"] - rows
    if old and not isinstance(given, Input) and not counts["removed"]:
        return old, counts
    records = [
        *change.earlier_sources,
        *([given.selected_record] if isinstance(given, Input) else []),
    ]
    guard(rows, records)

    afresh = dict[Any, SelectedPart]()

    def with_every_vector(value: Any) -> SelectedPart:
        if not afresh:
            afresh.update((p.value, p) for p in _select(change, transaction, runner, False)[0])
        return afresh[value]

    can_read_all = with_every_vector if change.selecting.others == "go" else None
    changes = [Renewing(change, records, part, runner).change(can_read_all) for part in parts]
    names = [f" {number}" * (part.value is not None) for number, part in enumerate(parts)]
    built = [
        staged_index(each, transaction, runner, name)
        for each, name in zip(changes, names, strict=True)
    ]
    index = _whole(change, [each for each, _ in built], [part.value for part in parts], outcome)
    transaction.commit(index, [staged for _, staged in built])
    return index, counts


def _select(
    change: Change, transaction: IndexTransaction, runner: Runner, reuses_rows: bool
) -> tuple[list[SelectedPart], Outcome]:
    assert change.selecting
    (rules, others, old, deleting, _), given = change.selecting, change.input
    step = "select" if reuses_rows else "select again"
    inputs = key_of(given.stamps, runner.in_process, code_version())
    workspace = transaction.workspace(step, key_of(step, change.key), inputs=inputs)
    runner.require_access([*given.locations, change.path], workspace.folder)
    held = Held(old, change.kind.stored_vectors(old)) if old and old.manifest.rows else None
    condition = deleting if isinstance(deleting, Condition) else None
    sides = _offered(change), held, others, condition, reuses_rows
    selection = Selection(workspace.scratch, change.params.metric, rules, *sides)
    outcome = runner.run(selection.plan(), workspace.journal)
    if isinstance(given, Input):
        with workspace.journal.forgetting_if(InputError):
            given.require_unchanged()
    return selection.parts(outcome.statistics), outcome


def _offered(change: Change) -> Offered | None:
    assert change.selecting
    given, (_, others, old, deleting, is_trusted) = change.input, change.selecting
    if not isinstance(given, Input):
        return Offered(deleting, None, given.rows.dtype) if isinstance(deleting, Source) else None
    first_id = Ids(old).position_count if old and others != "go" else 0
    ids = (given if given.ids else replace(given, first_id=first_id)).row_ids
    edges = file_edges(given.files, given.skipped)
    unchanged = tuple(
        Unchanged(given.unchanged[file].first_row, start, stop - start)
        for file, start, stop in zip(given.files, edges, edges[1:], strict=False)
        if file in given.unchanged and start < stop
    )
    assert ids
    return Offered(
        ids, given.taken(given.vectors), given.dtype, given.row_attributes, unchanged, is_trusted
    )


def _whole(
    change: Change, parts: list[StoredIndex], values: list[Any], selection: Outcome
) -> StoredIndex:
    """With parts, its manifest is that of the largest, but for what adds up."""
    manifests = sorted((part.manifest for part in parts), key=lambda manifest: manifest.rows)
    seconds = dict(selection.seconds)
    for name, more in (each for manifest in manifests for each in manifest.seconds.items()):
        seconds[name] = round(seconds.get(name, 0) + more, 3)
    notices = list(
        dict.fromkeys([*change.notices, *(text for m in manifests for text in m.notices)])
    )
    manifest = replace(manifests[-1], job=change.key, seconds=seconds, notices=notices)
    if values == [None]:
        return replace(parts[0], manifest=manifest)
    listed = [{"value": v, "rows": p.manifest.rows} for v, p in zip(values, parts, strict=True)]
    statistics = combined_statistics(change.kind, [each.statistics for each in manifests])
    rows = sum(each.rows for each in manifests)
    return StoredIndex.of_parts(
        replace(manifest, rows=rows, parts=listed, statistics=statistics), parts
    )
