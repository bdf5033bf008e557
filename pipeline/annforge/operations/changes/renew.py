"""For one part of a selection: does it keep its arrays, renew them, or get built again?"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ...errors import InputError, notice
from ...runtime.runner import Runner
from ...stages.edit import Edit
from ...stages.ids import form_of
from ...stages.selection.saved import SelectedPart
from ...storage.attributes import column_of
from ...storage.columns import HASHES, INTEGER_IDS, SOURCE_ROWS, STRING_IDS, is_table_column
from ...storage.index import Manifest, StoredIndex
from ...storage.journal import key_of
from ...storage.provenance import Record
from ...storage.sources import Declared, Source
from .change import Change, params_of
from .inputs import DerivedInput, Input
from .sizing import shard_rows_for
from .write import checked_plan

_MOST_DRIFT = 0.1


@dataclass(frozen=True)
class Renewing:
    whole: Change
    records: Sequence[Record]
    part: SelectedPart
    runner: Runner

    def change(self, with_every_vector: Callable[[Any], SelectedPart] | None) -> Change:
        """`with_every_vector` selects the part again, with all its rows as new ones."""
        kind, old, new = self.whole.kind, self._old, self._new_rows
        if not old or (new.rows == self.part.rows and old.manifest.rows):
            return self._built(new)
        edit = Edit(old, self.part.origins(), new, self.part.of_new_rows("ids", self._id_type))
        vectors = kind.stored_vectors(old)
        rows = (
            edit.all_rows(vectors)
            if vectors
            else Declared(new.name, (edit.rows, new.dim), new.dtype)
        )
        is_same = self.part.keeps_order and edit.rows == old.manifest.rows and not new.rows
        if is_same and old.manifest.ids == self._id_form and not self.whole.params.attributes:
            return self._kept(old, rows)
        wear, reason = self._wear(edit)
        if not reason or not (vectors or with_every_vector):
            notice(*[f"{self._name} is due to be built again, as {reason}; sync it"] * bool(reason))
            renewed = self._renewed(edit, rows, wear)
            for shards in 1, 2, 4:
                with suppress(InputError):
                    return self._fitting(renewed, shards)
            if not (vectors or with_every_vector):
                return renewed
            reason = "a change of it does not fit in memory"
        told = f"{self._name} is built again, as {reason}"
        if vectors or not with_every_vector:
            return self._built(rows, told)
        again = replace(self, part=with_every_vector(self.part.value))
        return again._built(again._new_rows, told)

    def _wear(self, edit: Edit) -> tuple[dict[str, float], str | None]:
        """The churn and the drift since the last build, and why another is due, if it is."""
        kind, manifest = self.whole.kind, edit.old.manifest
        if not manifest.rows:
            return {}, None
        share = max(edit.new_rows.rows, edit.removed) / edit.rows
        measures = edit.new_rows.rows and kind.model
        drift = self.runner.call("measure drift", partial(kind.drift, edit)) if measures else 0
        wear = {"churn": share, "drift": drift}
        wear = {
            name: round(manifest.statistics.get(name, 0) + more, 6) for name, more in wear.items()
        }
        reason, (at_once, in_all) = None, kind.most_churn(self.whole.params)
        if share > at_once:
            reason = f"this change comes to {share:.0%} of its rows"
        elif wear["churn"] > in_all:
            reason = f"the changes since its build come to {wear['churn']:.0%} of its rows"
        elif wear["drift"] > _MOST_DRIFT:
            reason = "the new rows lie far from its centroids"
        return wear, reason

    def _built(self, rows: Source, *notices: str) -> Change:
        """With the parameters that were asked for, whose defaults follow the rows."""
        kind, whole = self.whole.kind, self.whole
        asked = kind.params(**whole.table["asked"]) if "asked" in whole.table else whole.params
        is_first = self.part.value is None and not whole.replaces
        asked = asked if is_first else kind.for_fewer_rows(asked.adding_rows(), rows.rows)
        shrunk = list[str]()
        change = self._change(
            rows, params=kind.resolve_defaults(asked, rows, shrunk), stages=kind.plan
        )
        return replace(change, notices=[*notices, *(shrunk if self.part.value is None else ())])

    def _kept(self, old: StoredIndex, rows: Source) -> Change:
        kept = {name: each for name, each in old.segments.items() if not is_table_column(name)}
        options = self.whole.options.model_copy(update={"shard_rows": old.manifest.shard_rows})
        same = {"params": params_of(old.manifest), "options": options, "quantized": False}
        inherited = [_without(old.manifest, "lowest_id", "highest_id", "longest_id")]
        return self._change(rows, stages=_no_stages, kept=kept, inherited=inherited, **same)

    def _renewed(self, edit: Edit, rows: Source, wear: Mapping[str, float]) -> Change:
        kind, old = self.whole.kind, edit.old
        lasting = _without(old.manifest, *kind.totals.keys() - {"longest_norm"})
        statistics = (lasting.statistics if kind.model else {}) | dict(wear)
        return self._change(
            rows,
            params=params_of(old.manifest),
            stages=partial(kind.renewal, edit=edit),
            kept={name: old.segments[name] for name in kind.model if name in old.segments},
            inherited=[replace(lasting, statistics=statistics)],
        )

    def _fitting(self, change: Change, shards: int) -> Change:
        """With so many times the shards of a build, since a renewal also holds the old graph."""
        if shards > 1 and not change.options.shard_rows:
            rows = max(1, shard_rows_for(change, self.runner.budget) // shards)
            change = replace(change, options=change.options.model_copy(update={"shard_rows": rows}))
        checked_plan(change, self.runner)
        return change

    def _change(self, rows: Source, **fields: Any) -> Change:
        whole, part, types = self.whole, self.part, self.whole.input.types
        columns = {name: part.column(name, "S") for name in (column_of(n, types) for n in types)}
        if form := self._id_form:
            columns[STRING_IDS if form == "text" else INTEGER_IDS] = part.column(
                "ids", self._id_type
            )
        if whole.kind.keeps_hashes:
            columns[HASHES] = part.column("hashes", np.uint64)
        if not self._has_every_row:
            columns[SOURCE_ROWS] = part.column("source_rows", np.int64)
        stamps = whole.input.stamps, self._new_rows.rows
        table = {name: value for name, value in whole.table.items() if name != "numbered"}
        change = replace(
            whole,
            key=key_of(whole.key, part.value),
            input=DerivedInput(rows, None, [whole.path], stamps, types, columns),
            table=table | ({"numbered": True} if form and not self._has_own_ids else {}),
            earlier_sources=self.records,
            notices=[],
            selecting=None,
            base=None,
            inherited=[],
        )
        return replace(change, **fields)

    @property
    def _old(self) -> StoredIndex | None:
        assert self.whole.selecting
        if (old := self.whole.selecting.old) and old.parts:
            values = (each["value"] for each in old.manifest.parts)
            return dict(zip(values, old.parts, strict=True)).get(self.part.value)
        return old

    @property
    def _new_rows(self) -> Source:
        like = self.whole.input.rows
        return self.part.of_new_rows("vectors", like.dtype, like.dim)

    @property
    def _has_every_row(self) -> bool:
        """Of its sources, and in their order."""
        whole = self.part.rows == sum(record["rows"] for record in self.records)
        return whole and self.part.is_in_source_order and self.part.value is None

    @property
    def _has_own_ids(self) -> bool:
        if isinstance(given := self.whole.input, Input):
            return bool(given.ids)
        assert self.whole.replaces
        return bool(self.whole.replaces.manifest.ids) and not self.whole.table.get("numbered")

    @property
    def _id_form(self) -> str | None:
        """Rows with no ids of their own keep their positions, which are stored if any is lost."""
        if not self._has_own_ids:
            return None if self._has_every_row else "int64"
        if isinstance(given := self.whole.input, Input):
            return form_of(given.ids)
        assert self.whole.replaces
        return self.whole.replaces.manifest.ids

    @property
    def _id_type(self) -> Any:
        return "S" if self._id_form == "text" else np.int64

    @property
    def _name(self) -> str:
        value = self.part.value
        return f"{'' if value is None else f'the part {value!r} of '}{self.whole.path}"


def _without(manifest: Manifest, *statistics: str) -> Manifest:
    kept = {name: value for name, value in manifest.statistics.items() if name not in statistics}
    return replace(manifest, statistics=kept)


def _no_stages(*_: Any) -> list[Any]:
    return []
