"""An index less some of its rows, which are named by their ids or by a condition."""

from __future__ import annotations

from collections.abc import Set
from typing import Any

import numpy as np

from ...errors import InputError
from ...indexes import kind_named
from ...runtime.runner import Runner
from ...stages.ids import form_of
from ...storage.conditions import Condition
from ...storage.files import PathLike
from ...storage.ids import Ids
from ...storage.index import StoredIndex, open_index
from ...storage.journal import key_of
from ...storage.provenance import files_of
from ...storage.sources import AsText, Declared, Source, open_array
from ...storage.sources.choice import IDS
from .change import Change, Selecting, params_of
from .extend import require_whole
from .inputs import DerivedInput
from .options import WriteOptions
from .table import rules_of


def reduced_index(index: PathLike, ids: Any, where: Any, options: WriteOptions) -> Change:
    if (ids is None) == (where is None):
        raise InputError("say which rows to delete, with either --ids or --where")
    old = open_index(index)
    manifest, listed = old.manifest, None if ids is None else _listed(old, ids)
    condition = None if listed else Condition.parse(where)
    if condition:
        condition.check(manifest.attributes)
    stamps = listed and (listed.identity(), files_of(listed, None))
    key = key_of("delete", options.shard_rows, stamps, where, manifest.job)
    rows = Declared(str(old.path), (manifest.rows, manifest.dim), np.dtype(manifest.dtype))
    rules = rules_of(manifest.table, manifest.attributes)
    return Change(
        path=old.path,
        options=options,
        key=key,
        params=params_of(manifest),
        seed=manifest.seed,
        input=DerivedInput(
            rows, None, listed.locations if listed else [], key, manifest.attributes
        ),
        stages=kind_named(manifest.kind).plan,
        compare=_compare,
        notices=listed.notices if listed else [],
        table=manifest.table | {"edited": key},
        selecting=Selecting(rules, "stay", old, condition or listed),
        earlier_sources=manifest.sources,
        search=manifest.search,
        replaces=old,
        finished=None if manifest.rows and (condition or (listed and listed.rows)) else old,
    )


def _compare(change: Change, runner: Runner) -> Change:
    assert change.replaces
    require_whole(change.replaces)
    return change


def _listed(index: StoredIndex, given: Any) -> Source:
    found = open_array(sorted(given) if isinstance(given, Set) else given, None, IDS)
    form = "text" if Ids(index).are_text else "int64"
    if found.rows and (found.dtype.kind not in "iuUSOT" or found.dim != 1 or not found.shape):
        raise InputError(f"{found.name} holds {found.dtype} in the shape {found.shape}; list ids")
    if not found.rows or form_of(found) == form:
        return found
    if form == "int64":
        raise InputError(f"the index's ids are integers, and {found.name} has others; list those")
    return AsText(found)
