"""Jobs: one or more builds, each with its exports and a check of its recall. And their files."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from .errors import InputError
from .exports.exporter import Exporter, require_apart
from .indexes import kind_named
from .operations.build import Builder, BuildOptions
from .operations.index import Index
from .operations.queries import checked_settings, open_queries, read_queries
from .operations.writer import Writer
from .runtime.budget import Budget
from .runtime.cluster import Resources, start
from .runtime.plan import Progress
from .runtime.runner import Runner, local_kernels
from .settings import read_toml, unknown
from .storage.files import PathLike, local_path
from .storage.index import Manifest

_OWN_KEYS = ("kind", "source", "index", "export", "evaluate")
_PATH_KEYS = ("source", "index", "queries", "filter", "codebooks", "path", "cluster")


@dataclass(frozen=True)
class Build:
    """Or an extend, or a merge."""

    writer: Writer
    exports: Mapping[str, Any] = field(default_factory=dict)
    evaluate: Mapping[str, Any] | None = None


class _CheckedBuild:
    def __init__(self, build: Build) -> None:
        self._evaluate, self._writer = build.evaluate, build.writer
        index, overwrite = self._writer.path, self._writer.options.overwrite
        self._exporters = [Exporter(*export, index, overwrite) for export in build.exports.items()]
        self.outputs = [index, *(exporter.folder.path for exporter in self._exporters)]

    def plan(self, budget: Budget) -> Manifest:
        manifest = self._writer.manifest(budget)
        for exporter in self._exporters:
            exporter.check(manifest)
        if self._evaluate is not None:
            _check_evaluation(manifest, **self._evaluate)
        return manifest

    def run(self, manifest: Manifest, runner: Runner, resources: Resources) -> dict[str, Any]:
        stored = self._writer.run(manifest, runner)
        index = Index(stored, None, resources.memory, resources.search_device)
        report = {**index.info(), "exports": [each.run(stored, runner) for each in self._exporters]}
        if self._evaluate is not None:
            report["evaluation"] = index.evaluate(**self._evaluate)
        return report


def run_builds(
    builds: list[Build], resources: Resources, client: Any, progress: Progress | None
) -> list[dict[str, Any]]:
    """Describes each index, its exports and its recall. All are checked before any is built."""
    checked = [_CheckedBuild(build) for build in builds]
    require_apart(output for build in checked for output in build.outputs)
    with start(resources, client, progress) as runner:
        planned = [(build, build.plan(runner.budget)) for build in checked]
        return [build.run(manifest, runner, resources) for build, manifest in planned]


def _check_evaluation(
    known: Manifest, /, queries: Any = None, k: int = 10, filter: Any = None, **settings: Any
) -> None:
    checked_settings(known, k, settings)
    if queries is not None:
        source = open_queries(known, queries)
        read_queries(local_kernels("cpu"), known, source, 0, source.rows)


def read_job(path: PathLike, overwrite: bool) -> tuple[list[Build], Resources]:
    """Top-level keys are shared by every [[build]]. Without any, the file is one build."""
    file = local_path(path)
    try:
        shared = read_toml(file, "the path of a TOML job file")
        shared |= _anchored(_take(shared, ["cluster"]), file.parent)
        resources = Resources(**_take(shared, Resources.model_fields))
        tables = shared.pop("build", [{}])
        tables = [tables] if isinstance(tables, dict) else tables
        if (
            not tables
            or not isinstance(tables, list)
            or not all(isinstance(t, dict) for t in tables)
        ):
            raise InputError("build must be one or more [[build]] tables")
        forced = {"overwrite": True} if overwrite else {}
        return [_build({**shared, **table, **forced}, file.parent) for table in tables], resources
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def _take(table: dict[str, Any], names: Any) -> dict[str, Any]:
    return {name: table.pop(name) for name in names if name in table}


def _build(table: dict[str, Any], folder: Path) -> Build:
    if "kind" not in table:
        raise InputError("a build has no kind; add one, such as kind = 'vamana'")
    params_class = kind_named(str(table["kind"])).params
    known = [*_OWN_KEYS, *BuildOptions.model_fields, *params_class.model_fields]
    for key in table:
        if key in Resources.model_fields:
            raise InputError(f"{key} applies to the whole job; move it above the first [[build]]")
        if key not in known:
            raise unknown(f"key for a {params_class.kind} build:", key, known)
    for key in ("source", "index"):
        if key not in table:
            raise InputError(f"a build has no {key}; add {key} = 'PATH'")
    for key in ("export", "evaluate"):
        if not isinstance(table.get(key, {}), dict):
            example = "export.diskann = 'DIR'" if key == "export" else "evaluate.queries = 'FILE'"
            raise InputError(f"{key} must be a table, as in {example}")
    table = _anchored(table, folder)
    exports = {
        name: _anchored(target if isinstance(target, dict) else {"path": target}, folder)
        for name, target in table.get("export", {}).items()
    }
    if isinstance(ids := table.get("ids"), str) and (folder / ids).exists():
        table["ids"] = str(folder / ids)
    params = params_class(**_take(table, params_class.model_fields))
    options = BuildOptions(**_take(table, BuildOptions.model_fields))
    evaluate = _anchored(table["evaluate"], folder) if "evaluate" in table else None
    return Build(Builder(table["source"], table["index"], params, options), exports, evaluate)


def _anchored(table: dict[str, Any], folder: Path) -> dict[str, Any]:
    """With its paths taken from the job file's folder."""
    paths = {key: table[key] for key in _PATH_KEYS if key in table}
    for key, path in paths.items():
        if not isinstance(path, str) or not path:
            raise InputError(f"{key} cannot be {path!r}; give a path in quotes")
        if "://" not in path:
            paths[key] = os.path.join(folder, os.path.expanduser(path))
    return {**table, **paths}
