"""Job files: TOML that describes one or more builds."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from ..errors import DamagedIndexError, InputError
from ..indexes import kind_named
from ..indexes.kind import Kind, Params
from ..operations.changes.build import new_index
from ..operations.changes.extend import REPAIR_EXTENDED, extended_index
from ..operations.changes.options import BuildOptions, ExtendOptions, SourceOptions, SyncOptions
from ..operations.changes.sync import synced_index
from ..operations.recall.stages import Evaluation
from ..runtime.cluster import Resources
from ..settings import toml_file, unknown
from ..storage.files import PathLike, local_path, location_of
from ..storage.index import find_index
from .history import Run, recording_failure
from .publish import Publisher, Publishing
from .spec import JobSpec, Schedule

_EVALUATE_FILES = ("queries", "filter", "ground_truth", "report")
_JOB_KEYS = ("kind", "source", "index", "export", "evaluate", "publish", *Schedule.model_fields)
_PATH_KEYS = ("source", "index", "codebooks", "path", "cluster", *_EVALUATE_FILES)

Made = TypeVar("Made")


class Build(NamedTuple):
    """One table, checked. Nothing that it names has been opened."""

    source: str
    path: str  # of the index
    params: Params
    options: BuildOptions
    exports: dict[str, dict[str, Any]]
    schedule: Schedule
    evaluation: Evaluation | None
    publish: Publishing | None  # with a name, if it needs one


def read_job(path: PathLike, overwrite: bool) -> tuple[list[JobSpec], Resources]:
    return read_builds(path, lambda build, _: _recorded(build), overwrite)


def read_builds(
    path: PathLike, make: Callable[[Build, Resources], Made], overwrite: bool = False
) -> tuple[list[Made], Resources]:
    """Top-level keys are shared by every [[build]]. Without any, the file is one build."""
    file = local_path(path)
    with toml_file(file, "the path of a TOML job file") as shared:
        shared |= _anchored(_take(shared, ["cluster"]), file.parent)
        resources = Resources(**_take(shared, Resources.model_fields))
        tables = shared.pop("build", [{}])
        tables = [tables] if isinstance(tables, dict) else tables
        if not (tables and isinstance(tables, list) and all(isinstance(t, dict) for t in tables)):
            raise InputError("build must be one or more [[build]] tables")
        forced = {"overwrite": True} if overwrite else {}
        builds = _named([_build(_joined(shared, table) | forced, file.parent) for table in tables])
        return [make(build, resources) for build in builds], resources


def _joined(shared: dict[str, Any], own: dict[str, Any]) -> dict[str, Any]:
    """A build's table `publish` replaces the shared one, unless it has no path of its own."""
    joined, theirs, mine = shared | own, shared.get("publish"), own.get("publish")
    if theirs and isinstance(mine, dict) and "path" not in mine:
        joined["publish"] = (theirs if isinstance(theirs, dict) else {"path": theirs}) | mine
    return joined


def _named(builds: list[Build]) -> list[Build]:
    """Builds that publish to one path each need a folder in its versions."""
    paths, taken = Counter(each.publish.path for each in builds if each.publish), set()
    for number, build in enumerate(builds):
        if build.publish and paths[build.publish.path] > 1:
            name = build.publish.name or location_of(build.path).name
            if (key := (build.publish.path, name.casefold())) in taken:
                raise InputError(f"two builds would publish as {name!r}; set publish.name for each")
            taken.add(key)
            builds[number] = build._replace(publish=build.publish.model_copy(update={"name": name}))
    return builds


def _take(table: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: table.pop(name) for name in names if name in table}


def _checked_kind(table: dict[str, Any]) -> Kind[Any, Any]:
    """The table's kind. It raises if a key that a build needs is missing, or one is unknown."""
    if "kind" not in table:
        for key in table:
            if key.lower().strip() == "kind":
                raise unknown("key", key, ["kind"])
        raise InputError("a build has no kind; add one, such as kind = 'vamana'")
    kind = kind_named(str(table["kind"]))
    name = kind.params.kind
    keys = [*_JOB_KEYS, *BuildOptions.model_fields, *kind.params.model_fields]
    for key in table:
        if key in Resources.model_fields:
            raise InputError(f"{key} applies to the whole job; move it above the first [[build]]")
        if key not in keys:
            raise unknown(f"key for a {name} build:", key, [*keys, *Resources.model_fields])
    for key in ("source", "index"):
        if key not in table:
            raise InputError(f"a build has no {key}; add {key} = 'PATH'")
    for key in ("export", "evaluate"):
        if not isinstance(table.get(key, {}), dict):
            example = "export.diskann = 'DIR'" if key == "export" else "evaluate.queries = 'FILE'"
            raise InputError(f"{key} must be a table, as in {example}")
    allowed = {"k", "where", *_EVALUATE_FILES, *kind.search_params.model_fields}
    for key in table.get("evaluate", {}).keys() - allowed:
        raise unknown(f"search setting for a {name} index:", key, sorted(allowed))
    return kind


def _output(target: Any, folder: Path) -> dict[str, Any]:
    """The options of an output, which is given as a path or as a table with one."""
    return _anchored(target if isinstance(target, dict) else {"path": target}, folder)


def _build(table: dict[str, Any], folder: Path) -> Build:
    params_class = _checked_kind(table).params
    table = _anchored(table, folder)
    exports = {name: _output(target, folder) for name, target in table.get("export", {}).items()}
    ids = table.get("ids")
    if isinstance(ids, str) and ("." in ids or "/" in ids) and (folder / ids).exists():
        table["ids"] = str(folder / ids)
    params = params_class(**_take(table, params_class.model_fields))
    options = BuildOptions(**_take(table, BuildOptions.model_fields))
    evaluation = (
        Evaluation.of(**_anchored(table["evaluate"], folder)) if "evaluate" in table else None
    )
    schedule = Schedule(**_take(table, Schedule.model_fields))
    publish = Publishing(**_output(table["publish"], folder)) if "publish" in table else None
    places = table["source"], table["index"]
    return Build(*places, params, options, exports, schedule, evaluation, publish)


def _recorded(build: Build) -> JobSpec:
    """A source that is missing or bad is a scheduled job's commonest failure."""
    published = location_of(build.publish.path) if build.publish else None
    with recording_failure([Run(location_of(build.path), published)]):
        return _opened(build)


def _opened(build: Build) -> JobSpec:
    source, index, params, options, exports, schedule, evaluation, publish = build
    if schedule.extend and _holds_index(index):
        adding = options.model_dump(include=set(SourceOptions.model_fields))
        change = extended_index(
            index, source, ExtendOptions(**adding, upsert=schedule.upsert), (params, options)
        )
    elif schedule.sync and _holds_index(index):
        syncing = options.model_dump(include=set(SyncOptions.model_fields))
        syncing = {name: value for name, value in syncing.items() if value or name != "array"}
        change = synced_index(index, source, syncing, (params, options))
    else:
        change = new_index(source, index, params, options)
    publisher = Publisher(publish, change.path, publish.name or "") if publish else None
    return JobSpec.of(change, exports, schedule.min_recall, evaluation, publisher)


def _holds_index(path: str) -> bool:
    try:
        return find_index(location_of(path)) is not None
    except DamagedIndexError as error:  # a new build would hold only the latest rows
        raise DamagedIndexError(f"{str(error).partition(';')[0]}; {REPAIR_EXTENDED}") from None


def _anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """The table, with its relative paths resolved against the job file's folder."""
    paths = {key: table[key] for key in _PATH_KEYS if key in table}
    for key, path in paths.items():
        if not isinstance(path, str) or not path:
            raise InputError(f"{key} cannot be {path!r}; give a path in quotes")
        if "://" not in path:
            paths[key] = os.path.join(folder, os.path.expanduser(path))
    return {**table, **paths}
