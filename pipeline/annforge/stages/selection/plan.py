"""The stages of a selection."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from ...errors import InputError
from ...kernels import active_kernels
from ...kernels.arrays import Host, ceil_div, ranks_within
from ...runtime.plan import Plan, Stage
from ...storage.attributes import column_of, shown
from ...storage.blocks import gathered, most_block_rows
from ...storage.columns import HASHES
from ...storage.conditions import Condition
from ...storage.hashes import UNKNOWN, row_hashes
from ...storage.ids import Ids, buckets_of
from ...storage.messages import Inbox
from ...storage.scratch import Arrays, Scratch
from ...storage.shuffle import Shuffle
from ..ids import checked_ids, form_of, refuse_repeats
from ..metrics import bad_rows, checked_squares
from ..shuffle import receiving, sending
from .match import dealt, joined, matched, taken, winners
from .saved import SelectedPart, SpanSummary
from .sides import Held, Offered, Rules, narrow

MOST_PARTS = 256
_BUCKET_ROWS = 2**18
_SPARE_BLOCKS = 8
# What becomes of the old rows whose ids are not offered.
Others = Literal["go", "stay", "stay, and none collides"]


@dataclass(frozen=True)
class Selection:
    """The result has the old rows that stay, if any do, and then the offered rows that win."""

    scratch: Scratch
    metric: str
    rules: Rules
    offered: Offered | None
    held: Held | None
    others: Others
    deleting: Condition | None = None
    reuses_rows: bool = True  # if not, every row is new, for an index that is built again

    def plan(self) -> Plan:
        stages, offered = list[Stage](), self.offered
        local, reading = bool(offered and not offered.is_shared), self._reading_bytes
        bare = replace(self, offered=offered and offered.without_rows())  # small, for any worker
        selecting = [
            Stage.on_host(
                name, task, len(spans), reading, summarize=partial(_spans, name), local=here
            )
            for name, task, spans, here in (
                ("keep rows", bare._keep, self._staying_spans, False),
                ("select rows", self._select, self._spans, local),
            )
        ]
        if not offered:
            return selecting[:1]
        comparing = Stage.on_host(
            "compare source", self._offer, len(self._spans), reading, local=local
        )
        stages.append(sending(comparing, self._offers))
        if self._held_spans:
            comparing = Stage.on_host("compare index", bare._hold, len(self._held_spans), reading)
            stages.append(sending(comparing, self._holdings))
        peak = 12 * self._entry_bytes * min(self._rows, _BUCKET_ROWS) + 2**22
        matching = Stage.on_host("match ids", bare._match, self._buckets, peak, summarize=_counts)
        stages += receiving(
            sending(matching, self._outdone, self._winners), self._offers, self._holdings
        )
        stages += receiving(selecting[0], self._outdone) if self._staying_spans else []
        return [*stages, *(receiving(selecting[1], self._winners) if offered.vectors else [])]

    def parts(self, statistics: dict[str, Any]) -> list[SelectedPart]:
        """From the statistics that the stages gave."""
        found = (*statistics.get("keep rows", ()), *statistics.get("select rows", ()))
        spans = [SpanSummary(*each) for each in found]
        values = {value for span in spans for value in span.values}
        self._require_few(len(values))
        return [SelectedPart(self.scratch, value, spans) for value in sorted(values)]

    @cached_property
    def _spans(self) -> list[tuple[int, int]]:
        return self.offered.spans if self.offered else []

    @cached_property
    def _held_spans(self) -> list[tuple[int, int]]:
        return list(self.held.spans) if self.held else []

    @property
    def _staying_spans(self) -> list[tuple[int, int]]:
        return [] if self.others == "go" else self._held_spans

    @property
    def _rows(self) -> int:
        return sum(spans[-1][1] for spans in (self._spans, self._held_spans) if spans)

    @property
    def _buckets(self) -> int:
        return ceil_div(self._rows, _BUCKET_ROWS)

    @property
    def _entry_bytes(self) -> int:
        return 64 if self.offered and form_of(self.offered.ids) == "text" else 32

    @property
    def _reading_bytes(self) -> int:
        rows = max(stop - start for start, stop in (*self._spans, *self._held_spans))
        vectors = (self.offered and self.offered.vectors) or (self.held and self.held.vectors)
        block = 24 * vectors.dim * min(rows, most_block_rows(vectors.dim)) if vectors else 0
        columns = rows * (6 * self._entry_bytes + 96 * len(self.rules.types))
        return columns + block + (self.offered.chunk_bytes if self.offered else 0) + 2**22

    def _shuffle(self, name: str, writers: int, readers: int, rows: int) -> Shuffle:
        return Shuffle(
            self.scratch, name, max(1, writers), max(1, readers), rows * self._entry_bytes
        )

    @property
    def _offers(self) -> Shuffle:
        return self._shuffle("offers", len(self._spans), self._buckets, self._spans[-1][1])

    @property
    def _holdings(self) -> Shuffle:
        rows = self._rows - self._spans[-1][1]
        return self._shuffle("holdings", len(self._held_spans), self._buckets, rows)

    @property
    def _winners(self) -> Shuffle:
        return self._shuffle("winners", self._buckets, len(self._spans), self._spans[-1][1])

    @property
    def _outdone(self) -> Shuffle:
        return self._shuffle("outdone", self._buckets, len(self._staying_spans), 0)

    def _is_trusted(self, start: int) -> bool:
        assert self.offered
        return self.offered.is_trusted and bool(self.offered.is_unchanged(np.array([start]))[0])

    def _offer(self, span: int) -> None:
        assert self.offered
        if not self._is_trusted(self._spans[span][0]):
            compares = bool(self.held) and self.reuses_rows
            found = self.offered.compared(self.rules, *self._spans[span], compares)
            self._offers.send_rows(span, buckets_of(found["ids"], self._buckets), found)

    def _hold(self, span: int) -> None:
        assert self.offered and self.held
        competing = self.rules.latest_by if self.others != "go" and self.offered.vectors else None
        found = self.held.compared(self.offered, competing, *self._held_spans[span])
        self._holdings.send_rows(span, buckets_of(found["ids"], self._buckets), found)

    def _match(self, bucket: int, offers: Inbox, holdings: Inbox) -> dict[str, int]:
        assert self.offered
        held, messages = joined(holdings), list(offers)
        if held and self.offered.is_trusted:  # these rows are offered again, as they are
            again = taken(held, held["at"] >= 0)
            del again["rows"]
            messages.append(again | {"passes": np.ones(len(again["at"]), bool)})
        if not (offered := joined(messages)) or not len(offered["ids"]):
            return {}
        selected, replaced, outdone, absent = matched(winners(offered, self.offered.ids.name), held)
        if self.others == "stay, and none collides" and self.held:
            between = f"between {self.offered.ids.name} and {self.held.index.path}"
            refuse_repeats(selected["ids"][replaced >= 0], between, ", or pass --upsert")
            outdone = outdone[:0]  # a row that fails the condition deletes nothing either
        selected = {key: narrow(selected[key]) for key in ("at", "origins")}
        if count := self.rules.split:
            stay = (
                np.setdiff1d(held["rows"], outdone) if held and self._staying_spans else outdone[:0]
            )
            parts = np.where(replaced < 0, -1, self._split_of(replaced))
            selected["parts"] = dealt(parts, self._split_of(stay), count, bucket)
        starts = np.array([start for start, _ in self._spans])
        self._winners.send_rows(bucket, starts.searchsorted(selected["at"], "right") - 1, selected)
        if self.held and self._staying_spans:
            self._outdone.send_rows(bucket, outdone // self.held.spans.size, {"rows": outdone})
        changed = int(((replaced >= 0) & (selected["origins"] < 0)).sum())
        return {"added": int((replaced < 0).sum()), "changed": changed, "absent": absent}

    def _split_of(self, rows: Host) -> Host:
        return np.array(self._old_values)[self.held.part_of(rows)] if self.held else rows

    @property
    def _old_values(self) -> list[Any]:
        assert self.held
        return [part["value"] for part in self.held.index.manifest.parts] or [None]

    def _keep(self, span: int, outdone: Inbox | None = None) -> SpanSummary:
        assert self.held
        held, (start, stop) = self.held, self._staying_spans[span]
        stays, ids = np.ones(stop - start, bool), Ids(held.index)
        for message in outdone or ():
            stays[message["rows"] - start] = False
        columns = {name: held.attribute(name, start, stop) for name in self.rules.types}
        if self.deleting:
            stays &= ~self.deleting.mask(self.rules.types, columns.__getitem__)
        kept = {column_of(name, columns): values for name, values in columns.items()}
        kept |= {"ids": ids.read(start, stop), "source_rows": ids.source_rows(start, stop)}
        kept |= {"origins": np.arange(start, stop), "hashes": held.stored_hashes(start, stop)}
        kept = taken(kept, stays)
        numbers, parts = np.unique(held.part_of(kept["origins"]), return_inverse=True)
        return self._save(span, kept, parts, [self._old_values[each] for each in numbers], [])

    def _select(self, span: int, inbox: Inbox) -> SpanSummary:
        assert self.offered
        if not (kept := joined(inbox)):
            return SpanSummary([], [], [], [], None)
        (start, stop), number = self._spans[span], len(self._staying_spans) + span
        places = np.full(stop - start, -1)
        places[kept["at"] - start] = np.arange(len(kept["at"]))
        kept = taken(kept, places[places >= 0])
        at = kept.pop("at")
        kept |= self._columns(start, stop, at, kept["origins"])
        parts, part_values = self._parts_of(kept, at)
        kept["origins"] = self._usable(kept["origins"], parts, part_values, stop - start)
        earlier = self.held.index.manifest.source_rows if self.held and self._staying_spans else 0
        kept["source_rows"], files = narrow(earlier + at.astype(np.int64)), list[list[int]]()
        for rows, vectors in self._new_vectors(at, np.flatnonzero(kept["origins"] < 0)):
            kept["hashes"][rows], order = row_hashes(vectors), parts[rows].argsort(kind="stable")
            columns = {"vectors": vectors.take(order, axis=0), "ids": kept["ids"][rows[order]]}
            self.scratch.save(f"new-{number}-{len(files)}", **columns)
            files.append(np.bincount(parts[rows], minlength=len(part_values)).tolist())
        return self._save(number, kept, parts, part_values, files)

    def _columns(self, start: int, stop: int, at: Host, origins: Host) -> Arrays:
        """The ids, the attributes and the known hashes of a span's winners."""
        assert self.offered
        offered, held, types = self.offered, self.held, self.rules.types
        found, stay = {"hashes": np.full(len(at), UNKNOWN, np.uint64)}, np.flatnonzero(origins >= 0)

        def of_old_rows(read: Callable[[int, int], Host]) -> Host:
            assert held
            return gathered(read, held.index.manifest.blocks, origins[stay])

        if held and len(stay) and HASHES in held.index.arrays:
            found["hashes"][stay] = of_old_rows(held.stored_hashes)
        if held and self._is_trusted(start):
            found["ids"] = of_old_rows(Ids(held.index).read)
            return found | {
                column_of(n, types): of_old_rows(partial(held.attribute, n)) for n in types
            }
        found["ids"] = checked_ids(offered.ids, start, stop)[at - start]
        return found | {
            column_of(n, types): offered.attribute(n, start, stop)[at - start] for n in types
        }

    def _parts_of(self, kept: Arrays, at: Host) -> tuple[Host, list[Any]]:
        """A number for each row, and the value that each number stands for."""
        assert self.offered
        if self.rules.split:
            values, parts = np.unique(kept.pop("parts"), return_inverse=True)
            return parts, values.tolist()
        if not (name := self.rules.partition_by):
            return np.zeros(len(at), np.uint8), [None]
        values, parts = np.unique(kept[column_of(name, self.rules.types)], return_inverse=True)
        self._require_few(len(values))
        if not values[0]:
            raise InputError(
                f"{self.offered.attributes[name].where(at[parts.argmin()])} is null, so the row "
                "has no part; give it a value, or leave such rows out with --where"
            )
        return parts, shown(values, self.rules.types[name])

    def _usable(self, origins: Host, parts: Host, values: list[Any], span_rows: int) -> Host:
        """A row counts as new if it has changed parts, or if few of its old neighbours in the index
        have come with it, since the whole of its block would be read for its sake."""
        if not (self.held and self.reuses_rows):
            return np.full_like(origins, -1)
        old_values, size = self._old_values, self.held.index.manifest.block_rows
        if self.rules.partition_by:
            wanted = np.array([old_values.index(v) if v in old_values else -1 for v in values])
            origins = np.where(self.held.part_of(origins) == wanted[parts], origins, -1)
        counts = np.bincount(origins // size + 1)
        counts[0], most = 0, 2 * ceil_div(span_rows, size) + _SPARE_BLOCKS * len(values)
        counts[np.argsort(-counts, kind="stable")[most:]] = 0
        return np.where(counts[origins // size + 1] > 0, origins, -1)

    def _new_vectors(self, at: Host, rows: Host) -> Iterator[tuple[Host, Host]]:
        """Some of `rows` at a time, and their vectors, which are at `at[rows]` in the source."""
        assert self.offered and self.offered.vectors
        source = self.offered.vectors
        wanted, waiting, done, saved = at[rows], list[Host](), 0, 0
        first = int(wanted[0]) if len(rows) else 0
        for batch in source.tolerant().stream(first, int(wanted[-1]) + 1) if len(rows) else ():
            picks = wanted[done : wanted.searchsorted(first + len(batch))]
            vectors = batch.take(picks - first, axis=0)
            if len(picks) and len(bad := bad_rows(active_kernels(), vectors, self.metric)[0]):
                row = int(picks[bad[0]])
                checked_squares(
                    active_kernels(), source.read(row, row + 1), self.metric, source, row
                )
            waiting.append(self.offered.as_stored(vectors))
            first, done = first + len(batch), done + len(picks)
            if done == len(rows) or done - saved >= most_block_rows(source.dim):
                yield rows[saved:done], np.concatenate(waiting)
                waiting, saved = [], done

    def _save(
        self, number: int, kept: Arrays, parts: Host, values: list[Any], files: list[list[int]]
    ) -> SpanSummary:
        """It numbers each part's origins from the start of that part of the old index."""
        if not len(parts):
            return SpanSummary([], [], [], [], None)
        if len(values) > 1:
            kept, parts = taken(kept, order := parts.argsort(kind="stable")), parts[order]
        origins, sizes = kept["origins"], np.bincount(parts)
        if self.held and self.held.index.parts:
            firsts = np.array(self.held.index.part_edges)[self.held.part_of(origins)]
            origins -= firsts * (origins >= 0)
        origins[origins < 0] = -1 - ranks_within(np.bincount(parts[origins < 0]))
        self.scratch.save(f"kept-{number}", **kept)
        by_part = map(_first_if_counting_up, np.split(origins, sizes.cumsum()[:-1]))
        in_source = _first_if_counting_up(kept["source_rows"])
        return SpanSummary(values, sizes.tolist(), files, list(by_part), in_source)

    def _require_few(self, parts: int) -> None:
        if parts > MOST_PARTS:
            raise InputError(
                f"{self.rules.partition_by} has over {MOST_PARTS} values, which is the most parts "
                "that an index holds; partition by a coarser column, or use --labels"
            )


def _first_if_counting_up(numbers: Host) -> int | None:
    return int(numbers[0]) if (np.diff(numbers) == 1).all() else None


def _spans(name: str, summaries: list[Any]) -> dict[str, Any]:
    return {name: summaries}


def _counts(summaries: list[dict[str, int]]) -> dict[str, Any]:
    return {"counts": sum(map(Counter, summaries), Counter[str]())}
