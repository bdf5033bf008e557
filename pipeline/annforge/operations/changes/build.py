"""A new index from a source."""

from __future__ import annotations

from typing import Any

from ...errors import InputError
from ...indexes import kind_named
from ...indexes.kind import Params
from ...runtime.runner import Runner
from ...storage.files import PathLike, location_of
from ...storage.index import StoredIndex
from ...storage.index_folder import require_free
from ...storage.journal import key_of
from ...storage.provenance import indexed_rows
from ..originals import matches
from .change import Change, Selecting
from .compare import comparisons_of, same_rows
from .inputs import Input
from .options import BuildOptions
from .sizing import provisional
from .table import RULES, attribute_names, require_own_ids, rules_of, selects, table_of


def new_index(source: Any, index: PathLike, params: Params, options: BuildOptions) -> Change:
    if not isinstance(params, Params) or not hasattr(params, "kind"):
        raise InputError(f"params cannot be {params!r}; pass VamanaParams(...) or its like")
    path, kind = location_of(index), kind_named(params.kind)
    rules = options.model_dump(include=set(RULES), exclude_none=True)
    names = attribute_names(options.attributes, rules, params)
    given = Input.open(source, options, path, dict.fromkeys(names))
    params.check_attributes(given.types)
    selecting = Selecting(rules_of(rules, given.types), "go") if selects(rules) else None
    if options.latest_by:
        require_own_ids(given, "--latest-by")
    notices = given.notices
    if params.changed("metric_arg") and str(params.metric) != "minkowski":
        notices.append(f"metric_arg has no effect under {params.metric}")
    if (given.ids or names or selecting) and not params.adds_rows:
        raise InputError(
            "this build adds no rows, so it takes no ids or attributes; give them to extend"
        )
    if selecting:  # the parameters are resolved again, once the rows of each part are known
        resolved = kind.resolve_defaults(params, provisional(given.vectors), [])
    else:
        resolved = kind.resolve_defaults(params, given.vectors, notices)
    identity = [given.identities, resolved.kind, resolved.model_dump(), options.seed]
    identity += [names, rules] if names or rules else []
    asked = params.model_dump(mode="json", exclude_unset=True)
    key = key_of("Builder", options.shard_rows, identity)  # as released manifests have it
    return Change(
        path=path,
        options=options,
        key=key,
        params=resolved,
        seed=options.seed,
        input=given,
        stages=kind.plan,
        compare=_compare,
        notices=notices,
        asked=params,
        table=table_of(given, options, **rules) | {"asked": asked},
        selecting=selecting,
    )


def _compare(change: Change, runner: Runner) -> Change:
    if not (earlier := change.earlier_result()):
        return change
    if _has_same_rows(change, earlier, runner):
        return change.done_if_whole(earlier, runner)
    require_free(change.path, change.options.overwrite)
    return change


def _has_same_rows(change: Change, earlier: StoredIndex, runner: Runner) -> bool:
    """The key covers only the files' sizes and times, which a copy can keep."""
    assert isinstance(change.input, Input)
    vectors, files = change.input.vectors, change.input.files
    if not earlier.manifest.sources:  # it was only trained, so there is nothing to compare
        return not change.options.overwrite
    (record,) = earlier.manifest.sources
    if not (indexed := list(indexed_rows(record))):  # format 1 knows only the first and last rows
        return matches(record, vectors, [(0, vectors.rows)])
    if [each.file.rows for each in indexed] != [file.rows for file in files]:
        return False
    pairs = zip(comparisons_of(indexed), files, strict=True)
    touched = [each for each, file in pairs if each.indexed.file != file]
    if change.input.types or change.selecting:  # no checksum covers those columns
        return not touched
    return all(same_rows(runner, earlier, vectors, change.input.ids, touched))
