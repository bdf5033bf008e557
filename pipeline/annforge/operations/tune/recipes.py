"""Every kind with every export, and what each would take on a server. No row is read for this."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np

from ...errors import InputError
from ...exports import FORMATS, format_named
from ...exports.engines.engine import Engine
from ...exports.format import Footprint, unbuilt
from ...indexes import KINDS, kind_named
from ...indexes.kind import Values
from ...storage.blocks import Blocks, most_block_rows
from ...storage.ids import as_bytes
from ...storage.index import Manifest
from ...storage.sources import Source, open_ids
from .options import TuneOptions

_ID_RANGES, _ID_ROWS = 16, 1024


@dataclass(frozen=True)
class Recipe:
    """An index of all the rows, and one export of it."""

    manifest: Manifest
    params: Values  # those that are not the defaults
    format: str
    options: Values
    index_bytes: int

    @cached_property
    def engine(self) -> Engine:
        format = format_named(self.format)
        engine = format.engine(unbuilt(self.manifest), format.options(**self.options))
        assert engine
        return engine

    @cached_property
    def footprint(self) -> Footprint:
        return format_named(self.format).footprint(self.manifest, self.engine.options)

    def rate(self, setting: float) -> float:
        """Queries a second on one core."""
        return 1e9 / self.engine.query_nanoseconds(setting)

    def __str__(self) -> str:
        def listed(values: Values) -> str:
            words = (k if v is True else f"{k} {v}" for k, v in values.items() if v is not False)
            return f" ({text})" if (text := ", ".join(words)) else ""

        return f"{self.manifest.kind}{listed(self.params)} as {self.format}{listed(self.options)}"


def families(kind: str | None, source: Source, options: TuneOptions) -> list[list[Recipe]]:
    """Within a family, each recipe is smaller and less precise than the one before it."""
    formats = [name for name in FORMATS if options.engine in (None, name, name.split("-")[0])]
    pairs = [
        (name, format)
        for name, format in product([kind] if kind else KINDS, formats)
        if name in format_named(format).kinds and format_named(format).is_searched
    ]
    if not pairs:
        raise InputError(f"{options.engine or 'an engine'} cannot serve {kind}; tune auto instead")
    blank, found, refusals = _blank_manifest(source, options), list[list[Recipe]](), []
    for name, format in pairs:
        try:
            found += _families(replace(blank, kind=name), format, source, options.metric)
        except InputError as error:  # a metric that the kind lacks, or too many rows
            refusals.append(error)
    if not found:
        raise refusals[0]
    return found


def _families(blank: Manifest, name: str, source: Source, metric: str) -> Iterator[list[Recipe]]:
    kind, format = kind_named(blank.kind), format_named(name)
    shared = {"id_map": "compact"} if blank.ids == "text" else {}

    def recipes(values: Values) -> list[list[Recipe]]:
        params = kind.resolve_defaults(kind.params(metric=metric, **values), source, [])
        manifest = replace(blank, params=params.model_dump())
        format.check(manifest, format.options())
        size = kind.stored_bytes(params, source)
        return [
            [Recipe(manifest, values, name, each | shared, size) for each in ladder]
            for ladder in format.tuning_grid(manifest)
        ]

    for ladder in kind.serving_grid(source):
        for steps in zip(*map(recipes, ladder), strict=True):
            yield [recipe for step in steps for recipe in step]


def _blank_manifest(source: Source, options: TuneOptions) -> Manifest:
    """Once rows are skipped, an export maps its row numbers as it would map integer ids."""
    form: Any = "int64" if options.ids or options.on_bad_row == "skip" else None
    statistics = {}
    if options.ids and (ids := open_ids(options.ids, source)).dtype.kind in "USOT":
        spans = Blocks.even(ids.rows, max(_ID_ROWS, ids.rows // _ID_RANGES))
        some = (ids.read(start, min(stop, start + _ID_ROWS)).ravel() for start, stop in spans)
        lengths = np.concatenate([np.strings.str_len(as_bytes(each)) for each in some])
        form, statistics = "text", {"mean_id": lengths.mean(), "longest_id": int(lengths.max())}
    sizes = source.rows, source.dim, source.dtype.name
    return Manifest(
        "", *sizes, {}, 0, source.rows, most_block_rows(source.dim), [], "", [],
        ids=form, statistics=statistics,
    )  # fmt: skip
