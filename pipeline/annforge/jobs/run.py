"""The order of a job's checks and work."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from pydantic import Field

from ..errors import LowRecallError
from ..exports.exporter import Exporter, require_apart
from ..operations.calibrate import calibrated
from ..operations.index import Index, session_of
from ..operations.queries import checked_settings, open_queries, read_queries
from ..operations.writer import Writer
from ..runtime.cluster import Resources, start
from ..runtime.plan import Progress
from ..runtime.runner import Runner, local_kernels
from ..settings import Settings
from ..storage.index import Manifest
from .publish import Publisher, Publishing

EVALUATE_FILES = ("queries", "filter", "ground_truth", "report")


class Target(Settings):
    min_recall: float | None = Field(
        None,
        gt=0,
        le=1,
        description="Store the search setting that meets this recall, or fail and export nothing.",
    )


class Schedule(Target):
    extend: bool = Field(False, description="If the index exists, add the source's rows to it.")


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

    def plan(self, runner: Runner) -> Manifest:
        self._writer.prepare(runner)
        manifest = self._writer.manifest(runner.budget)
        for each in (*self._exporters, self._publisher):
            if each:
                each.check(manifest)
        _check_evaluation(manifest, **self._build.evaluate or {})
        return manifest

    def run(self, manifest: Manifest, runner: Runner, resources: Resources) -> dict[str, Any]:
        build, stored = self._build, self._writer.run(manifest, runner)
        index, evaluation = Index(stored, None, resources.memory, resources.search_device), None
        if build.min_recall and stored.manifest.rows:
            sources = self._writer.unsaved_sources()
            session = replace(session_of(index), sources=sources)
            stored, evaluation = calibrated(session, build.min_recall, **build.evaluate or {})
            del session  # and what its search has loaded
            index = Index(stored, sources, resources.memory, resources.search_device)
        if build.evaluate is not None and (evaluation is None or "report" in build.evaluate):
            evaluation = index.evaluate(**build.evaluate)
        report = index.info() | ({"evaluation": evaluation} if evaluation else {})
        del index
        if build.min_recall and evaluation and evaluation["recall"] < build.min_recall:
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
        planned = [(build, build.plan(runner)) for build in checked]
        return [build.run(manifest, runner, resources) for build, manifest in planned]


def _check_evaluation(manifest: Manifest, /, queries: Any = None, k: int = 10, **more: Any) -> None:
    checked_settings(manifest, k, {key: more[key] for key in more.keys() - EVALUATE_FILES})
    if queries is not None:
        source = open_queries(manifest, queries)
        read_queries(local_kernels("cpu"), manifest, source, 0, source.rows)
