"""The export of an index in parts: a folder for each part, and a list of them."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

from ..indexes.kind import SearchContext, Searcher, Values
from ..indexes.parts import PartsSearcher
from ..kernels.arrays import Array, TopK
from ..runtime.plan import Plan, Stage
from ..stages.bitset import Bitset
from ..storage.export_folder import PARTS
from ..storage.files import Location
from ..storage.index import Manifest, StoredIndex
from ..storage.journal import key_of
from ..storage.scratch import Scratch
from ..storage.sources import Source, Window
from .engines.engine import Engine
from .format import Export, Format

_PLAIN = re.compile(r"[a-z0-9_-]{1,64}")
_FOLDER = "{folder}"


def folder_of(value: Any) -> str:
    """A value that is not a plain name on every file system gets a hash, and so keeps its own."""
    if _PLAIN.fullmatch(text := str(value)):
        return f"part-{text}"
    return f"part-{'-'.join(re.findall('[a-z0-9]+', text.lower()))[:48]}.{key_of(text)[:10]}"


def largest_part(index: StoredIndex) -> StoredIndex:
    return max(reversed(index.parts), key=lambda part: part.manifest.rows, default=index)


def part_exports(export: Export, format: Format[Any], options: Any) -> Iterator[Export]:
    """All have the same settings, as far as each has the lists or the rows for them."""
    for part, listed in zip(export.index.parts, export.manifest.parts, strict=True):
        name, vectors = folder_of(listed["value"]), partial(_vectors_of, export, part)
        scratch = Scratch(export.scratch.folder / name)
        own = replace(
            export, index=part, scratch=scratch, part=name, originals=export.originals and vectors
        )
        engine = format.engine(own, options)
        yield replace(own, settings=_limited(engine, own.settings)) if engine else own


def _vectors_of(whole: Export, part: StoredIndex) -> Source:
    assert whole.originals
    first = whole.index.part_edges[whole.index.parts.index(part)]
    return Window(whole.originals(), first, first + part.manifest.rows)


def making_folders(export: Export) -> Stage:
    return Stage.on_host("make folders", partial(_make_folders, export), 1, 0)


def _make_folders(export: Export, _: int) -> None:
    for folder in [export.scratch.folder, *([export.folder] if export.staging else [])]:
        folder.mkdir(parents=True, exist_ok=True)


def parts_snippet(
    format: Format[Any], folder: Location, manifest: Manifest, settings: Mapping[str, Any]
) -> str:
    first = folder / folder_of(manifest.parts[0]["value"])
    code = format.snippet(Path(_FOLDER), manifest.largest_part, settings, first)
    code = code.replace(f"'{_FOLDER}", f"f'{_FOLDER}").replace("ids, scores =", "ids, distances =")
    code = code.replace(f"min(10, {manifest.largest_part.rows})", "min(10, part['rows'])")
    code += format.lines_to_compare_parts(manifest.metric)
    order = "-" * format.ranks_by_score(manifest.metric)
    return (
        "import json, numpy\n"
        f"root, found = {str(folder)!r}, []\n"
        f"for part in json.load(open(f'{{root}}/{PARTS}')):  # each may be on a server of its own\n"
        """    folder = f"{root}/{part['folder']}"\n"""
        f"{textwrap.indent(code, '    ')}\n"
        "    found.append([numpy.ravel(each)[: part['rows']] for each in (ids, distances)])\n"
        "ids, distances = map(numpy.concatenate, zip(*found))\n"
        f"best = numpy.argsort({order}distances)[:10]\n"
        "ids, distances = ids[best], distances[best]"
    )


@dataclass(frozen=True)
class InParts(Engine):
    """The engine searches every part, and the results are merged by their distances."""

    format: Format[Any]

    @property
    def name(self) -> str:  # type: ignore[override]
        return self._largest.name

    @property
    def setting(self) -> str | None:
        return self._largest.setting

    def usual_settings(self) -> Values:
        return self._largest.usual_settings()

    def for_top(self, k: int) -> Self:
        return self._like(self._largest.for_top(k))

    def values(self, k: int) -> list[int]:
        return self._largest.values(k)

    def stages(self) -> Plan:
        plans = ((each.export, each.stages()) for each in self._engines())
        return [s for export, plan in plans if plan for s in (making_folders(export), *plan)]

    def searcher(self, context: SearchContext) -> Searcher[Any]:
        return PartsSearcher([partial(_PartSearcher, each) for each in self._engines()], context)

    def finer(self) -> Iterator[tuple[str, Self]]:
        return ((change, self._like(engine)) for change, engine in self._largest.finer())

    def remedy(self) -> str:
        return self._largest.remedy()

    @property
    def _largest(self) -> Engine:
        engine = self.format.engine(
            replace(self.export, index=largest_part(self.export.index)), self.options
        )
        assert engine
        return engine

    def _like(self, engine: Engine) -> Self:
        export = replace(self.export, settings=engine.export.settings)
        return replace(self, export=export, options=engine.options)

    def _engines(self) -> list[Engine]:
        exports = part_exports(self.export, self.format, self.options)
        return list(filter(None, (self.format.engine(each, self.options) for each in exports)))


class _PartSearcher(Searcher[Values]):
    """A part's engine, with a setting that the part has room for, and with costs to merge by."""

    def __init__(self, engine: Engine, context: SearchContext) -> None:
        super().__init__(context)
        self._engine, self._searcher = engine, engine.searcher(context)

    def search(self, queries: Array, k: int, settings: Values, allowed: Bitset | None) -> TopK:
        found = self._searcher.search(queries, k, _limited(self._engine, settings), allowed)
        return self._with_costs(queries, found)

    def search_from_rows(
        self, rows: Array, queries: Array, k: int, settings: Values, allowed: Bitset | None
    ) -> TopK:
        limited = _limited(self._engine, settings)
        return self._with_costs(
            queries, self._searcher.search_from_rows(rows, queries, k, limited, allowed)
        )

    def _with_costs(self, queries: Array, found: TopK) -> TopK:
        """An engine that walks a graph ends with the true ones."""
        if "graph" not in self._arrays:
            return found
        return self._context.originals().rerank(
            self._kernels, queries, found.ids, found.ids.shape[1]
        )


def _limited(engine: Engine, settings: Mapping[str, Any]) -> Values:
    most = {engine.setting: engine.values(1)[-1]} if engine.setting else {}
    return {name: min(value, most.get(name, value)) for name, value in settings.items()}
