"""An export that has been written: what its record says, and the recall that it serves."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..errors import InputError
from ..exports.engines.real import HOLD_IDS, RealSearcher, has_engine
from ..exports.exporter import ExportSpec
from ..runtime.budget import Budget
from ..runtime.plan import Progress
from ..settings import unknown
from ..storage.export_folder import RECORD, is_intact, read_record
from ..storage.files import Location, can_rename, free_file, location_of
from ..storage.index import Manifest, StoredIndex, find_index
from ..storage.versions import INDEX
from .recall.evaluator import evaluating_here
from .recall.served import Served
from .recall.stages import Evaluation
from .report import MARK, Measured, write_report
from .session import SearchSession


@dataclass(frozen=True)
class Exported:
    path: Location
    record: dict[str, Any]

    @classmethod
    def open(cls, path: Location) -> Exported:
        record = read_record(path)
        if not (record and is_intact(record) and "key" in record):
            raise InputError(f"{path / RECORD} is damaged or unfinished; export it again")
        return cls(path, record)

    def describe(self) -> dict[str, Any]:
        """The first release recorded only the format and the files."""
        record, made = self.record, self.record.get("made_from", {})
        return {
            "what": "export",
            "path": str(self.path),
            "format": record["format"],
            **{name: made.get(name) for name in ("kind", "rows", "dim", "dtype")},
            "metric": made.get("params", {}).get("metric"),
            "index": made.get("path"),
            "bytes": sum(record["files"].values()),
            **{name: record.get(name) for name in ("options", "search", "evaluation", "files")},
        }

    def evaluate(
        self,
        evaluation: Evaluation,
        curve: bool,
        engine: bool | str,
        index: Location | None,
        sources: Sequence[Any],
        budget: Budget,
        device: str,
        progress: Progress | None,
    ) -> dict[str, Any]:
        """`engine` asks the real one: in this Python if it is true, or in the one that it names."""
        format, record = self.record["format"], self.record
        if "made_from" not in record:
            raise InputError(f"{self.path} does not say what it was made from; export it again")
        if evaluation.whole_filter:
            raise InputError("an export is searched without a filter; leave that out")
        found = self._index(index)
        if record["made_from"].get("parts") and (engine or not found):
            raise InputError(
                f"{self.path} has parts, which only annforge searches together, and only beside "
                "their index; evaluate a part's folder, or give the index with --made-from"
            )
        python = self._python(engine) if engine or not found else None
        stored = found or self._described_index(evaluation)
        spec = replace(ExportSpec.of(format, record["options"]), settings=record["search"])
        if not (model := spec.engine(stored)):
            raise InputError(f"a {format} export is not searched; evaluate its index")
        for name, value in evaluation.settings.items():
            if name not in record["search"]:
                raise unknown(f"search setting for {model.name}:", name, record["search"])
            if not str(value).isdecimal() or int(value) < 1:
                raise InputError(f"{name} cannot be {value!r}; give a whole number above 0")
        model = model.with_settings(**{k: int(v) for k, v in evaluation.settings.items()})
        page = evaluation.report and free_file(evaluation.report, MARK)
        session = SearchSession(stored, sources, budget, device, few_queries=True)
        real = python and partial(RealSearcher, python, format, self.path)  # type: ignore[arg-type]
        with evaluating_here(session, replace(evaluation, settings={}), progress) as truth:
            evaluator = truth.through(model, format, real or None)
            served = Served(model, evaluator, evaluator.run())
            target = (record["evaluation"] or {}).get("target")
            result = served.evaluation(target, curve)
            if page:
                missed = target and served.recall < target and f"its recall is {served.recall:.4f}"
                exports = {format: {"search": served.settings, "evaluation": result}}
                measured = Measured(stored, None, exports, target, missed or None)
                result = result | {"report": write_report(page, measured, truth.runner)}
        return {"format": format, "real_engine": bool(real), "search": served.settings, **result}

    def _index(self, given: Location | None) -> StoredIndex | None:
        """Its index: where it is said to be, beside the export in a version, or where it was."""
        made = self.record["made_from"]
        for path in [given] if given else [self.path.parent / INDEX, location_of(made["path"])]:
            try:
                for index in (whole, *whole.parts) if (whole := find_index(path)) else ():
                    if index.rows_identity == made["identity"]:
                        return index
            except InputError:
                continue
        if given:
            raise InputError(f"{self.path} was not made from {given}; give its own index")
        return None

    def _python(self, engine: bool | str) -> str:
        format, python = (
            self.record["format"],
            engine if isinstance(engine, str) else sys.executable,
        )
        if can_rename(self.path) and has_engine(python, format):
            return python
        remedy = "name a Python that has its engine with --engine"
        remedy = remedy if can_rename(self.path) else "copy the export to a disk for its engine"
        if engine:
            raise InputError(f"{python} cannot search the {format} export {self.path}; {remedy}")
        raise InputError(f"{self._lost}; say where it is with --made-from, or {remedy}")

    def _described_index(self, evaluation: Evaluation) -> StoredIndex:
        """It has no arrays, so the true neighbours come from the source or from the user."""
        made = dict(self.record["made_from"])
        in_files = made["ids"] == "int64" and self.record["format"] in HOLD_IDS
        if in_files or (made["ids"] and evaluation.ground_truth is not None):
            raise InputError(
                f"{self._lost}, and only that maps ids to rows; give it with --made-from"
            )
        if any("selected" in source for source in made["sources"]):
            raise InputError(
                f"{self._lost}, and only that knows its rows; give it with --made-from"
            )
        del made["path"], made["identity"]
        reordering = self.record["options"].get("reordering_dtype")
        manifest = Manifest(**made, built_by="", notices=[], statistics={"reordering": reordering})
        return StoredIndex(self.path, 0, manifest, {})

    @property
    def _lost(self) -> str:
        return (
            f"{self.record['made_from']['path']} is no longer the index that {self.path} came from"
        )
