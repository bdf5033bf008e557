"""More rows for an index. What it holds already stays in place."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import DamagedIndexError, InputError
from ...indexes import kind_named
from ...indexes.kind import Params
from ...runtime.runner import Runner
from ...stages.damage import index_damage, lost_chunks
from ...stages.ids import form_of
from ...stages.selection.plan import Others
from ...storage.files import PathLike
from ...storage.ids import Ids
from ...storage.index import StoredIndex, open_index
from ...storage.journal import key_of
from ...storage.sources import names_a_column
from .change import Change, Selecting, params_of
from .inputs import Input
from .new_rows import NewRows
from .options import BuildOptions, ExtendOptions
from .table import RULES, require_own_ids, rules_of, selects, table_of

REPAIR_EXTENDED = "restore it, or remove it and build it again from all its sources"
BuildSettings = tuple[Params, BuildOptions]


def extended_index(
    index: PathLike, source: Any, options: ExtendOptions, scheduled: BuildSettings | None = None
) -> Change:
    """`scheduled` is from a job file that extends its index on every run."""
    base = open_index(index)
    path, manifest, table = base.path, base.manifest, base.manifest.table
    if options.ids is None and names_a_column(table.get("ids")):
        options = options.model_copy(update={"ids": table["ids"]})
    if scheduled:
        require_made_with(base, scheduled, RULES)
    if manifest.rows and (
        added := sorted((options.attributes or {}).keys() - manifest.attributes.keys())
    ):
        raise InputError(f"{path} has no attribute {added[0]}; sync it or build it to add one")
    types = dict.fromkeys(options.attributes or ()) | manifest.attributes
    given, params = Input.open(source, options, path, types), params_of(manifest)
    require_alike(base, given)
    if options.upsert:
        require_own_ids(given, "--upsert")
    if table.get("numbered"):
        given = replace(given, first_id=Ids(base).position_count)
    key = key_of(
        "Extender",
        options.shard_rows,
        [given.identities, manifest.job, *["upsert"] * options.upsert],
    )
    change = Change(
        path=path,
        options=options,
        key=key,
        params=params,
        seed=manifest.seed,
        input=replace(given, dtype=np.dtype(manifest.dtype)),
        stages=kind_named(manifest.kind).extension,
        compare=partial(_compare, bool(scheduled)),
        notices=given.notices,
        table=table if manifest.rows else table | table_of(given, options),
        base=base,
        replaces=base,
        earlier_sources=manifest.sources,
        inherited=[manifest],
        search=manifest.search,
    )
    if not (options.upsert or selects(table) or params.attributes):
        return change
    others: Others = (
        "stay" if options.upsert or table.get("latest_by") else "stay, and none collides"
    )
    change = replace(change, selecting=Selecting(rules_of(table, given.types), others, base))
    if not options.upsert:
        return change
    edited = key_of(given.identities, given.files)
    return replace(change, table={**change.table, "edited": edited}, compare=_compare_upsert)


def _compare_upsert(change: Change, runner: Runner) -> Change:
    """It has nothing to do if the last change to the index was this very one."""
    assert change.base
    require_whole(change.base)
    manifest = change.base.manifest
    is_repeated = manifest.table.get("edited") == change.table["edited"]
    is_last = is_repeated and manifest.sources[-1]["identity"] == change.records[-1]["identity"]
    return replace(change, finished=change.base) if is_last else change


def require_whole(index: StoredIndex, problems: list[str] | None = None) -> None:
    if problems := lost_chunks(index) if problems is None else problems:
        raise DamagedIndexError(f"the index is damaged: {problems[0]}; {REPAIR_EXTENDED}")


def _compare(scheduled: bool, change: Change, runner: Runner) -> Change:
    """Files that the index holds are passed over. The same array again is more rows."""
    assert isinstance(change.input, Input) and change.base
    given, base, files = change.input, change.base, change.input.files
    if given.vectors.path:
        files = NewRows(base, given.vectors, given.ids, scheduled).among(files, runner)
    require_whole(base, None if files else index_damage(base, runner))
    if not files:
        return replace(change, finished=base)
    return replace(change, input=replace(given, files=files))


def require_alike(base: StoredIndex, given: Input) -> None:
    path, manifest, vectors = base.path, base.manifest, given.vectors
    if vectors.dim != manifest.dim:
        raise InputError(
            f"{vectors.name} has {vectors.dim} dimensions, but {path} has {manifest.dim}; "
            "give rows from the same embedding model"
        )
    if not np.can_cast(vectors.dtype, manifest.dtype):
        raise InputError(
            f"{vectors.name} holds {vectors.dtype}, but {path} holds {manifest.dtype}; "
            "convert the rows, or build an index of them and merge the two"
        )
    own_ids = None if manifest.table.get("numbered") else manifest.ids
    if manifest.rows and own_ids != form_of(given.ids):
        if own_ids:
            raise InputError(f"{path} has your own ids, as {own_ids}; give such --ids")
        raise InputError(f"{path} has row numbers as ids; drop --ids")


def require_made_with(base: StoredIndex, job: BuildSettings, rules: Sequence[str]) -> None:
    """Parameters and these rules cannot change, so a job that says otherwise is refused."""
    manifest, (params, options) = base.manifest, job
    stored = {
        "kind": manifest.kind,
        **manifest.params,
        **{name: manifest.table.get(name) for name in rules},
    }
    changed = params.model_dump(include=set(params.changed(*params.model_fields_set)))
    for name, value in (
        {"kind": params.kind, **changed} | options.model_dump(include=set(rules))
    ).items():
        if value not in (
            stored.get(name),
            manifest.table.get("asked", {}).get(name, stored.get(name)),
        ):
            raise InputError(
                f"{base.path} was built with {name} = {stored.get(name)!r}, not {value!r}; "
                "change the job, or build another index"
            )
