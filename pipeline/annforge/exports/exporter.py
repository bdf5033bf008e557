"""Exports, in any format: checked, then written beside its folder and swapped in."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from itertools import combinations
from typing import Any

from ..errors import InputError, notice
from ..runtime.budget import require_room
from ..runtime.plan import Plan, Stage
from ..runtime.preflight import code_version
from ..runtime.runner import Runner
from ..settings import Settings
from ..stages.damage import export_damage
from ..storage.export_folder import ExportFolder, ExportTransaction, Staging, read_record
from ..storage.files import Location, PathLike, can_rename, is_within, location_of, same_disk
from ..storage.index import Manifest, StoredIndex
from ..storage.journal import key_of
from ..storage.pivots import pivot_checksums
from ..storage.provenance import require_outside
from ..storage.receipts import extents_of
from ..storage.scratch import Scratch
from ..storage.sources import Source
from ..storage.uploads import require_storable
from . import format_named
from .engines.engine import Engine
from .engines.trial import trial_stages
from .format import Export, ExportOptions, Format
from .id_map import measured_spans
from .split import InParts, folder_of, largest_part, making_folders, part_exports, parts_snippet

_RECORDED = "kind", "rows", "dim", "dtype", "params", "seed", "shard_rows", "block_rows", "ids"


@dataclass(frozen=True)
class ExportSpec:
    """What to export, wherever it goes. A gate gives it its settings and its recall."""

    format: Format[Any]
    options: ExportOptions
    chosen: frozenset[str]  # the options that the user has set
    settings: Mapping[str, Any] = field(default_factory=dict)
    evaluation: dict[str, Any] | None = None
    originals: Callable[[], Source] | None = None  # for an index that lacks its vectors

    @classmethod
    def of(cls, name: str, options: Mapping[str, Any]) -> ExportSpec:
        format, chosen = format_named(name), (key for key in options if options[key] is not None)
        return cls(format, format.options(**options), frozenset(chosen))

    def resolved(self, index: StoredIndex, runner: Runner) -> ExportSpec:
        """With the options that follow from the rows."""
        if not (resolving := self.format.resolving(largest_part(index), self.options)):
            return self
        runner.require_access([index.path])
        return replace(self, options=runner.call("choose options", resolving))

    def export(self, index: StoredIndex, scratch: Scratch, staging: Staging | None) -> Export:
        return Export(index, scratch, staging, self.settings, self.chosen, self.originals)

    def engine(self, index: StoredIndex, scratch: Scratch | None = None) -> Engine | None:
        """Without scratch, it only knows its settings."""
        export = self.export(index, scratch or Scratch(index.path), None)
        engine = self.format.engine(replace(export, index=largest_part(index)), self.options)
        return InParts(export, self.options, self.format) if engine and index.parts else engine

    def served(self, index: StoredIndex) -> dict[str, Any]:
        """For its record, and for the mark of a version."""
        engine = self.engine(index)
        return {
            "options": self.options.model_dump(mode="json"),
            "search": engine.settings if engine else {},
            "evaluation": self.evaluation,
        }


@dataclass(frozen=True)
class Exporter:
    spec: ExportSpec
    folder: ExportFolder

    @classmethod
    def of(
        cls, name: str, target: PathLike | Mapping[str, Any], index: Location, overwrite: bool
    ) -> Exporter:
        """`target` is a folder, or the format's options with the folder under "path".

        It checks the options and the folder, and writes nothing.
        """
        options = dict(target) if isinstance(target, Mapping) else {"path": target}
        path = options.pop("path", None)
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"the {name} export has no folder; give it as a path")
        spec, folder = (
            ExportSpec.of(name, options),
            ExportFolder(location_of(path), name, index, overwrite),
        )
        folder.require_free()
        return cls(spec, folder)

    def check(self, manifest: Manifest) -> None:
        format, options = self.spec.format, self.spec.options
        require_outside(self.folder.path, manifest.sources)
        format.check(manifest := manifest.largest_part, options)
        if not can_rename(self.folder.path):
            for name, size in format.sizes(manifest, options).items():
                require_storable(self.folder.path / name, size)

    def key(self, index: StoredIndex) -> str:
        """A hash of everything that decides the export's bytes."""
        served = self.spec.served(index)
        pivots = served["options"].get("codebooks") or index.manifest.params.get("codebooks")
        checksums = pivots and pivot_checksums(pivots)
        return key_of(index.identity, self.spec.format.name, served, checksums, code_version())

    def stages(self, index: StoredIndex, staging: Staging, runner: Runner) -> Plan:
        export = self.spec.export(index, staging.workspace.scratch, staging)
        if self.spec.options.id_map == "compact" and index.manifest.ids == "text":
            folders = [folder_of(part["value"]) for part in index.manifest.parts] or [""]
            spans = (measured_spans(each, runner) for each in index.parts or [index])
            export = replace(export, id_spans=dict(zip(folders, spans, strict=True)))
        format, options, plan = self.spec.format, self.spec.options, list[Stage]()
        if not index.parts:
            return export_stages(format, export, options, bool(self.spec.evaluation))
        for part in self._parts(export):
            plan.append(making_folders(part))
            is_tried = not self.spec.evaluation and part.index == largest_part(index)
            plan += export_stages(
                format, replace(part, earlier_stages=len(plan)), options, not is_tried
            )
        return plan

    def _parts(self, export: Export) -> Iterator[Export]:
        settings = self.spec.served(export.index)["search"]
        return part_exports(replace(export, settings=settings), self.spec.format, self.spec.options)

    def facts(self, index: StoredIndex) -> dict[str, Any]:
        """What its record says, so that it can be described and measured wherever it is moved."""
        manifest = asdict(index.manifest)
        made_from = {name: manifest[name] for name in (*_RECORDED, "sources")}
        made_from |= {"path": str(index.path), "identity": index.rows_identity}
        if not index.parts:
            return self.spec.served(index) | {"made_from": made_from}
        parts, exports = [], self._parts(self.spec.export(index, Scratch(index.path), None))
        for listed, each in zip(index.manifest.parts, exports, strict=True):
            own = replace(self, spec=replace(self.spec, settings=each.settings, evaluation=None))
            parts.append({"folder": each.part, **listed, "facts": own.facts(each.index)})
        made_from["parts"] = index.manifest.parts
        return self.spec.served(index) | {"made_from": made_from, "parts": parts}

    def report(self, index: StoredIndex, seconds: dict[str, float] | None) -> dict[str, Any]:
        format, path, served = self.spec.format, self.folder.path, self.spec.served(index)
        if index.parts:
            snippet = parts_snippet(format, path, index.manifest, served["search"])
        else:
            snippet = format.snippet(path, index.manifest, served["search"], path)
        return {
            "format": format.name,
            "path": str(path),
            "written": seconds is not None,
            "seconds": seconds or {},
            **served,
            "how_to_open": snippet,
        }


def export_stages(format: Format[Any], export: Export, options: Settings, gated: bool) -> Plan:
    engine = None if gated else format.engine(export, options)
    return [*format.plan(export, options), *(trial_stages(engine, format.name) if engine else ())]


def write_exports(
    exporters: Sequence[Exporter], index: StoredIndex, runner: Runner
) -> list[dict[str, Any]]:
    """The exports run side by side, and each is committed as soon as its stages finish."""
    exporters = [replace(each, spec=each.spec.resolved(index, runner)) for each in exporters]
    seconds: dict[Location, dict[str, float]] = {}
    with ExitStack() as stack:
        pending, plans, sizes = [], [], dict[Location, int]()
        for exporter in exporters:
            path, key = exporter.folder.path, exporter.key(index)
            transaction = stack.enter_context(ExportTransaction(exporter.folder))
            if (read_record(path) or {}).get("key") == key and not export_damage(path, runner):
                notice(f"{path} is up to date")
                transaction.tidy_at_the_end()
                continue
            staging = transaction.stage(key)
            runner.require_access([index.path], staging.workspace.folder)
            stages, journal = exporter.stages(index, staging, runner), staging.workspace.journal
            if not journal.finished():
                sizes[path] = sum(stage.scratch_bytes for stage in stages)
                require_room(path, sum(sizes[each] for each in sizes if same_disk(each, path)))
            pending.append((exporter, transaction, staging))
            plans.append((stages, journal))
        for number, outcome in runner.run_together(plans):
            exporter, transaction, staging = pending[number]
            uploaded = outcome.statistics.values()
            written = extents_of(outcome.receipts)
            transaction.commit(staging, written, runner.map, uploaded, exporter.facts(index))
            seconds[exporter.folder.path] = outcome.seconds
    return [each.report(index, seconds.get(each.folder.path)) for each in exporters]


def require_apart(outputs: Iterable[Location]) -> None:
    for first, second in combinations(outputs, 2):
        if is_within(first, second) or is_within(second, first):
            raise InputError(f"the outputs {first} and {second} overlap; give each its own folder")
