"""The order of a job's checks and work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from pydantic import Field

from ..errors import LowRecallError
from ..exports.exporter import Exporter, require_apart
from ..operations.index import Index
from ..operations.queries import checked_settings, open_queries, read_queries
from ..operations.writer import Writer
from ..runtime.budget import Budget
from ..runtime.cluster import Resources, start
from ..runtime.plan import Progress
from ..runtime.runner import Runner, local_kernels
from ..settings import Settings
from ..storage.index import Manifest
from .publish import Publisher, Publishing


class Schedule(Settings):
    extend: bool = Field(False, description="If the index exists, add the source's rows to it.")
    min_recall: float | None = Field(
        None, gt=0, le=1, description="Export and publish only if the evaluation reaches this."
    )


@dataclass(frozen=True)
class Build:
    """Or an extend, or a merge."""

    writer: Writer
    exports: Mapping[str, Any] = field(default_factory=dict)
    evaluate: Mapping[str, Any] | None = None
    min_recall: float | None = None
    publish: Publishing | None = None


class _CheckedBuild:
    def __init__(self, build: Build) -> None:
        self._build, self._writer = build, build.writer
        self._writer.require_free()
        index, overwrite = self._writer.path, self._writer.options.overwrite
        self._exporters = [Exporter(*export, index, overwrite) for export in build.exports.items()]
        self._publisher = Publisher(build.publish, index) if build.publish else None
        self.outputs = [index, *(exporter.folder.path for exporter in self._exporters)]
        self.outputs += [self._publisher.path] if self._publisher else []

    def plan(self, budget: Budget) -> Manifest:
        manifest = self._writer.manifest(budget)
        for each in (*self._exporters, self._publisher):
            if each:
                each.check(manifest)
        _check_evaluation(manifest, **self._build.evaluate or {})
        return manifest

    def run(self, manifest: Manifest, runner: Runner, resources: Resources) -> dict[str, Any]:
        build, stored = self._build, self._writer.run(manifest, runner)
        index = Index(stored, None, resources.memory, resources.search_device)
        report = index.info()
        if build.evaluate is not None or build.min_recall:
            report["evaluation"] = index.evaluate(**build.evaluate or {})
        del index  # and what its search has loaded
        if build.min_recall and report["evaluation"]["recall"] < build.min_recall:
            raise LowRecallError(
                f"the recall of {stored.path} is {report['evaluation']['recall']:.4f}, below "
                f"min_recall {build.min_recall}, so it was not exported or published"
            )
        report["exports"] = [each.run(stored, runner) for each in self._exporters]
        if self._publisher:
            report["published"] = self._publisher.run(stored, runner, report.get("evaluation"))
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
