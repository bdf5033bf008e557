"""One index from several: by copying where they share their model, and otherwise by building."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ...errors import InputError, MissingSourceError
from ...indexes import kind_named
from ...runtime.plan import Plan, Stage
from ...runtime.runner import Runner
from ...stages.in_row_order import InRowOrder
from ...storage.files import Location, PathLike, is_within, location_of
from ...storage.index import Manifest, StoredIndex, open_index
from ...storage.index_folder import require_free
from ...storage.journal import key_of
from ...storage.provenance import indexed_rows, is_untouched
from ...storage.scratch import Scratch
from ...storage.sources import Declared, Joined, Source
from ..originals import compared, held_rows, locate_sources
from .change import Change, params_of
from .compare import comparisons_of, same_rows
from .inputs import DerivedInput
from .joined_tables import joined_tables
from .options import WriteOptions


def merged_index(
    out: PathLike, inputs: Sequence[tuple[PathLike, Sequence[Any]]], options: WriteOptions
) -> Change:
    """Each input is an index, and any of its sources that are not where its manifest says."""
    path, indexes = location_of(out), _compatible([open_index(each) for each, _ in inputs])
    moved = {location_of(each): sources for each, sources in inputs}
    replaces = next((index for index in indexes if index.path == path), None)
    for index in indexes:
        if index.path == path:
            require_free(path, options.overwrite)
        elif is_within(path, index.path):
            raise InputError(f"{path} would be inside {index.path}; choose another path")
    manifests = [index.manifest for index in indexes]
    largest = max(manifests, key=lambda manifest: manifest.rows)
    identity = [(index.path, index.identity, len(moved[index.path])) for index in indexes]
    dtype, shape = np.dtype(largest.dtype), (sum(each.rows for each in manifests), largest.dim)
    ids, columns, table = joined_tables(indexes, kind_named(largest.kind).keeps_hashes)
    rows, paths = Declared(str(path), shape, dtype), [each.path for each in indexes]
    return Change(  # it is a merge by copy, until `_compare` has looked at the models
        path=path,
        options=options,
        key=key_of("Merger", options.shard_rows, identity),
        params=params_of(largest),
        seed=largest.seed,
        input=DerivedInput(rows, ids, paths, (), largest.attributes, columns),
        table=largest.table | table,
        stages=partial(kind_named(largest.kind).merge_by_copy, indexes=indexes),
        compare=partial(_compare, indexes, moved),
        earlier_sources=[record for each in manifests for record in each.sources],
        inherited=manifests,
        replaces=replaces,
    )


def _compare(
    indexes: list[StoredIndex],
    moved: Mapping[Location, Sequence[Any]],
    change: Change,
    runner: Runner,
) -> Change:
    if earlier := change.earlier_result():
        change = change.done_if_whole(earlier, runner)
    if change.finished or (kind := change.kind).can_merge_by_copy(indexes):
        return change
    assert isinstance(change.input, DerivedInput)
    notices, vectors = list[str](), [kind.stored_vectors(index) for index in indexes]
    for number, index in enumerate(indexes):
        if not (kind.lossless or vectors[number]):
            vectors[number] = _originals(index, moved[index.path], runner, notices)
    sorted_rows, stamps = partial(_best_vectors, indexes, vectors), list(map(bool, vectors))
    source = sorted_rows(Scratch(change.path))[0]
    return replace(
        change,
        params=kind.resolve_defaults(change.params.adding_rows(), source, notices),
        input=replace(change.input, rows=source, stamps=stamps, sorted_rows=sorted_rows),
        stages=partial(kind.merge_by_rebuild, first=indexes[0]),
        notices=notices,
        inherited=change.inherited[: kind.keeps_first(indexes[0], source.rows)],
    )


def _originals(
    index: StoredIndex, moved: Sequence[Any], runner: Runner, notices: list[str]
) -> Source | None:
    records = index.manifest.sources
    with suppress(MissingSourceError):
        sources = locate_sources(index, moved)
        firsts = accumulate((source.rows for source in sources), initial=0)
        comparisons = [
            each
            for record, first in zip(records, firsts, strict=False)
            if "selected" not in record and (moved or not is_untouched(record))
            for each in comparisons_of(indexed_rows(record), first)
        ]
        trusted = all(
            is_untouched(each) or not each["path"] for each in records if "selected" in each
        )
        if trusted and all(same_rows(runner, index, Joined(sources), None, comparisons)):
            return held_rows(index, list(map(compared, records, sources)))
    notices.append(
        f"the source of {index.path} is gone or has changed, so its rows are "
        "encoded again from their codes, which costs recall"
    )
    return None


def _best_vectors(
    indexes: list[StoredIndex], at_hand: list[Source | None], scratch: Scratch
) -> tuple[Source, Plan]:
    """Where an index's vectors are not at hand, a stage decodes them and sorts them by row."""
    sources, sorting = list[Source](), list[Stage]()
    for index, vectors in zip(indexes, at_hand, strict=True):
        manifest, kind = index.manifest, kind_named(index.manifest.kind)
        if not vectors:
            shape, dtype = (manifest.rows, manifest.dim), manifest.dtype if kind.lossless else "f4"
            vectors = InRowOrder(str(index.path), shape, dtype, scratch, f"input{len(sources)}")
            sorting += vectors.stages(partial(kind.entries, index))
        sources.append(vectors)
    return Joined(sources), sorting


def _compatible(indexes: list[StoredIndex]) -> list[StoredIndex]:
    """The indexes that have rows. It raises unless they can become one index."""
    filled = [index for index in indexes if index.manifest.rows]
    if not filled:
        raise InputError("there are no rows to merge; name indexes that have some")
    if parted := [index.path for index in indexes if index.parts]:
        raise InputError(f"{parted[0]} has parts, which a merge cannot keep; extend it or sync it")
    first, wanted = filled[0], _traits(filled[0].manifest)
    for index in indexes:
        for trait, value in _traits(index.manifest).items():
            if value != wanted[trait] and (
                index.manifest.rows or trait not in ("ids", "attributes")
            ):
                raise InputError(
                    f"the indexes differ in {trait}: {first.path} has {wanted[trait]}, and "
                    f"{index.path} has {value}; build one of them again to match"
                )
    return filled


def _traits(manifest: Manifest) -> dict[str, Any]:
    power = f" with p = {manifest.params['metric_arg']:g}" if manifest.metric == "minkowski" else ""
    ids = "row numbers" if manifest.table.get("numbered") else manifest.ids or "row numbers"
    return {
        "kind": manifest.kind,
        "metric": manifest.metric + power,
        "width": manifest.dim,
        "ids": ids,
        "attributes": manifest.attributes,
    }
