"""An index that is made to match its source as that is now."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ...errors import UnknownNameError
from ...indexes import kind_named
from ...runtime.runner import Runner
from ...storage.files import Location, PathLike
from ...storage.index import Manifest, open_index
from ...storage.journal import key_of
from ...storage.provenance import FileRows, IndexedRows, indexed_rows, stamp_at
from .change import Change, Selecting, params_of
from .extend import BuildSettings, require_alike, require_made_with, require_whole
from .inputs import Input
from .options import SyncOptions
from .table import RULES, attribute_names, require_own_ids, rules_of, table_of


def synced_index(
    index: PathLike, source: Any, given: dict[str, Any], scheduled: BuildSettings | None = None
) -> Change:
    """An option that is not `given` is as the index remembers it."""
    old = open_index(index)
    path, manifest, params = old.path, old.manifest, params_of(old.manifest).adding_rows()
    if scheduled:
        require_made_with(old, scheduled, ["split", "partition_by"])
    remembered = {name: manifest.table.get(name) for name in SyncOptions.model_fields}
    remembered["attributes"] = list(manifest.attributes)
    remembered["array"] = manifest.sources[0]["array"] if manifest.sources else None
    options = SyncOptions(**{name: value for name, value in remembered.items() if value} | given)
    rules = {name: getattr(options, name, manifest.table.get(name)) or None for name in RULES}
    names, held = attribute_names(options.attributes, rules, params), _files_of(manifest)
    known = partial(
        _known_width, {file.path: file.stamp for file in held}, options.array, manifest.dim
    )
    try:
        new = Input.open(source, options, path, dict.fromkeys(names), known)
    except UnknownNameError as error:  # the source may have become a file of another layout
        if "array" in given or error.name != options.array:
            raise
        new = Input.open(
            source, options.model_copy(update={"array": None}), path, dict.fromkeys(names)
        )
    params.check_attributes(new.types)
    require_alike(old, new)
    if options.latest_by:
        require_own_ids(new, "--latest-by")
    new = replace(new, dtype=np.dtype(manifest.dtype), unchanged=_unchanged(new, held))
    same_rules = new.types == manifest.attributes and all(
        rules[n] == manifest.table.get(n) for n in RULES
    )
    was_in_sync = same_rules and not manifest.table.get("edited")
    is_in_sync = was_in_sync and list(held) == new.files == list(new.unchanged)
    trusted = was_in_sync and not options.latest_by  # or an older row may have to come back
    asked = {"asked": manifest.table["asked"]} if "asked" in manifest.table else {}
    return Change(
        path=path,
        options=options,
        key=key_of("sync", options.shard_rows, new.identities, names, rules, manifest.job),
        params=params,
        seed=manifest.seed,
        input=new,
        stages=kind_named(manifest.kind).plan,
        compare=partial(_compare, is_in_sync),
        notices=new.notices,
        table=table_of(new, options, **rules) | asked,
        selecting=Selecting(rules_of(rules, new.types), "go", old, is_trusted=trusted),
        search=manifest.search,
        replaces=old,
    )


def _compare(is_in_sync: bool, change: Change, runner: Runner) -> Change:
    assert change.replaces
    require_whole(change.replaces)
    return replace(change, finished=change.replaces) if is_in_sync else change


def _files_of(manifest: Manifest) -> dict[FileRows, IndexedRows]:
    firsts = accumulate((record["rows"] for record in manifest.sources), initial=0)
    records = zip(manifest.sources, firsts, strict=False)
    return {each.file: each for record in records for each in indexed_rows(*record)}


def _known_width(stamps: dict[str, str], array: str | None, dim: int, file: Location) -> int | None:
    return dim if str(file) in stamps and stamps[str(file)] == stamp_at(file, array) else None


def _unchanged(new: Input, held: dict[FileRows, IndexedRows]) -> dict[FileRows, IndexedRows]:
    """Without ids of their own, the rows of a file that has moved up or down are other rows."""
    was, now = _starts(held), _starts(new.files)
    same = (f for f in new.files if f.path and f in held and (new.ids or was[f] == now[f]))
    return {file: held[file] for file in same if new.skips_bad_rows or not held[file].skipped}


def _starts(files: Collection[FileRows]) -> dict[FileRows, int]:
    return dict(zip(files, accumulate((file.rows for file in files), initial=0), strict=False))
