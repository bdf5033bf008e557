"""The two passes that may come before a build: a copy of the source, and a search for bad rows."""

from __future__ import annotations

from dataclasses import replace
from itertools import accumulate

import numpy as np

from ...runtime.plan import Stage
from ...runtime.preflight import code_version
from ...runtime.runner import Runner
from ...stages.bad_rows import bad_rows_stage
from ...stages.source_copy import SourceCopy, is_dask_array
from ...storage.blocks import Blocks, most_block_rows
from ...storage.index_folder import IndexTransaction
from ...storage.journal import key_of
from ...storage.sources import Source, rows_of
from ...storage.workspaces import Workspace
from .change import Change
from .inputs import Input


def copy_source(change: Change, transaction: IndexTransaction, runner: Runner) -> Change:
    """Puts an array from the client's process into scratch, where workers can read it."""
    if not isinstance(given := change.input, Input) or runner.in_process:
        return change
    lazy_ids = given.ids and is_dask_array(given.ids) and given.ids.dtype.kind in "iu"
    if given.vectors.shared and not lazy_ids:
        return change
    workspace, stages = _workspace("copy source", change, transaction, runner), list[Stage]()

    def copied(source: Source, name: str) -> Source:
        source = source.tolerant() if given.skips_bad_rows else source
        blocks = Blocks.even(source.rows, most_block_rows(source.dim))
        copy = SourceCopy(source, blocks, workspace.scratch, name)
        stages.append(replace(copy.stage(source, runner), name=f"copy {name}"))
        return copy

    vectors = given.vectors if given.vectors.shared else copied(given.vectors, "source")
    ids = copied(given.ids, "ids") if given.ids and lazy_ids else given.ids
    runner.run(stages, workspace.journal)
    return replace(change, input=replace(given, vectors=vectors, ids=ids))


def skip_bad_rows(change: Change, transaction: IndexTransaction, runner: Runner) -> Change:
    if not (isinstance(given := change.input, Input) and given.skips_bad_rows):
        return change
    rows, starts = given.taken(given.vectors), accumulate((f.rows for f in given.files), initial=0)
    skipped, unread = list[int](), list[tuple[int, int]]()
    for file, start in zip(given.files, starts, strict=False):
        if known := given.unchanged.get(file):
            skipped += [start + row for row in known.skipped]
        else:
            unread.append((start, file.rows))
    if unread:
        changed = rows_of(rows, [(start, start + count) for start, count in unread])
        workspace = _workspace("bad rows", change, transaction, runner)
        outcome = runner.run([bad_rows_stage(changed, change.params.metric)], workspace.journal)
        found, (firsts, counts) = (
            np.array(outcome.statistics["skipped"], np.int64),
            np.array(unread).T,
        )
        files = counts.cumsum().searchsorted(found, "right")
        skipped += (found + (firsts - (counts.cumsum() - counts))[files]).tolist()
    if not (skipped := sorted(skipped)):
        return change
    named = "; ".join(map(rows.where, skipped[:5]))
    told = f"{len(skipped):,} bad rows are skipped, starting with {named}"
    change = replace(change, input=replace(given, skipped=skipped))
    if change.asked and not change.selecting:
        params = change.kind.resolve_defaults(change.asked, change.input.rows, [])
        change = replace(change, params=params)
    return replace(change, notices=[*change.notices, told])


def _workspace(
    step: str, change: Change, transaction: IndexTransaction, runner: Runner
) -> Workspace:
    assert isinstance(change.input, Input)
    given = change.input
    inputs = key_of(given.stamps, given.skips_bad_rows, runner.in_process, code_version())
    workspace = transaction.workspace(step, key_of(step, change.key), inputs=inputs)
    runner.require_access(given.locations, workspace.folder)
    return workspace
