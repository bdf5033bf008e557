"""More rows for an index. What it holds already stays in place."""

from __future__ import annotations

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
from ...storage.files import PathLike
from ...storage.index import StoredIndex, open_index
from ...storage.journal import key_of
from .change import Change, SourceOptions, params_of
from .inputs import Input
from .new_rows import NewRows

REPAIR_EXTENDED = "restore it, or remove it and build it again from all its sources"


def extended_index(
    index: PathLike, source: Any, options: SourceOptions, scheduled: Params | None = None
) -> Change:
    """`scheduled` is the parameters of a job file that extends its index on every run."""
    base = open_index(index)
    path, manifest = base.path, base.manifest
    given = Input.open(source, options.array, options.ids, options.on_bad_row == "skip", path)
    _require_alike(base, given)
    if scheduled:
        _require_made_with(base, scheduled)
    return Change(
        path=path,
        options=options,
        key=key_of("Extender", options.shard_rows, [given.identities, manifest.job]),
        params=params_of(manifest),
        seed=manifest.seed,
        input=replace(given, dtype=np.dtype(manifest.dtype)),
        stages=kind_named(manifest.kind).extension,
        compare=partial(_compare, bool(scheduled)),
        notices=given.notices,
        base=base,
        replaces=base,
        earlier_sources=manifest.sources,
        inherited=[manifest],
    )


def _compare(scheduled: bool, change: Change, runner: Runner) -> Change:
    """Files that the index holds are passed over. The same array again is more rows."""
    assert isinstance(change.input, Input) and change.base
    given, base, files = change.input, change.base, change.input.files
    if given.vectors.path:
        files = NewRows(base, given.vectors, given.ids, scheduled).among(files, runner)
    if problems := lost_chunks(base) if files else index_damage(base, runner):
        raise DamagedIndexError(f"the index is damaged: {problems[0]}; {REPAIR_EXTENDED}")
    if not files:
        return replace(change, finished=base)
    return replace(change, input=replace(given, files=files))


def _require_alike(base: StoredIndex, given: Input) -> None:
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
    if manifest.rows and manifest.ids != form_of(given.ids):
        if manifest.ids:
            raise InputError(f"{path} has your own ids, as {manifest.ids}; give such --ids")
        raise InputError(f"{path} has row numbers as ids; drop --ids")


def _require_made_with(base: StoredIndex, params: Params) -> None:
    """An extend cannot change parameters, so a job that says otherwise is refused."""
    stored = {"kind": base.manifest.kind, **base.manifest.params}
    changed = params.model_dump(include=set(params.changed(*params.model_fields_set)))
    for name, value in {"kind": params.kind, **changed}.items():
        if stored[name] != value:
            raise InputError(
                f"{base.path} was built with {name} = {stored[name]!r}, not {value!r}; "
                "change the job, or build another index"
            )
