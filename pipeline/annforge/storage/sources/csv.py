"""CSV files as people save them, and text files with an id on each line."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from ...errors import InputError
from ..files import Location
from .choice import require_reader
from .failures import parsing
from .table import Table
from .text import Piece, TextFile

_SEPARATORS = "\t;|,"  # a comma comes last, since it may be a decimal one
_NO_SEPARATOR = "\x1f"
_RECORDS_SEEN, _MOST_TITLES = 40, 10
_TOTAL = re.compile(r"(?i)\s*(grand )?(totals?|sum):?\s*")
_NUMBER_OR_DATE = re.compile(r"[\d\W]*\d[\d\W]*|\d\d? [A-Za-z]{3,9} \d{4}")
_ID_HEADER = re.compile(r"(?i)(.*[_ ])?(ids?|keys?|skus?|uuids?)")


class _Layout(NamedTuple):
    separator: str
    names: list[str]
    skipped: int  # characters, before the first row
    first_rows: list[list[str]]
    has_header: bool


class CsvTable(Table):
    path: Location
    remedy = "write each vector as a list in one cell, or in columns such as dim_0, dim_1 and so on"

    def __init__(self, path: Location, lines: bool = False) -> None:
        """With `lines`, each whole line is one cell."""
        require_reader("pyarrow", path, "parquet")
        from .cells import SCALARS, TYPES, still_fitting

        self.path, self.name, self._file, self._lines = path, str(path), TextFile(path), lines
        self._pieces, self.groups = list[Piece](), []
        self._kinds, self._families = dict[str, str](), dict[str, list[str]]()
        fitting = dict[str, list[str]]()
        for piece, text in self._file.scan(quoted=not lines):
            if not self._pieces:
                self._lay_out(text)
                fixed = {*self._kinds, *(n for each in self._families.values() for n in each)}
                fitting = {name: list(SCALARS) for name in self._names if name not in fixed}
            self._pieces.append(piece)
            cells = self._cells(len(self.groups), text)
            self.groups.append(len(cells))
            for name in fitting:
                fitting[name] = still_fitting(_trimmed(cells[name]), fitting[name])
        if self._families and len(cells) and _TOTAL.fullmatch(cells.column(0)[-1].as_py()):
            raise InputError(f"the last row of {path} is a total, and not a vector; remove it")
        self._kinds |= {name: (*kinds, "string")[0] for name, kinds in fitting.items()}
        self.doubts = {n: text for n, text in self.doubts.items() if self._kinds.get(n) == "string"}
        self.types = {name: TYPES[kind] for name, kind in self._kinds.items()}
        self.types |= dict.fromkeys(self._families, TYPES["vector"])

    def batches(self, column: str, groups: list[int], rows: int) -> Iterator[Any]:
        import pyarrow as pa

        from .cells import converted, numbers

        for group in groups:
            cells = self._cells(group, self._file.read(self._pieces[group]))
            if not (names := self._families.get(column)):
                with parsing(f"{self.name}:{column} cannot be read", "correct it"):
                    yield converted(_trimmed(cells[column]), self._kinds[column])
                continue
            values = pa.concat_arrays([numbers(_trimmed(cells[n]), pa.float32()) for n in names])
            by_row = np.arange(len(values)).reshape(len(names), -1).T.ravel()
            yield pa.FixedSizeListArray.from_arrays(values.take(by_row), len(names))

    def _lay_out(self, text: str) -> None:
        from .cells import is_number, vector_kind

        layout = _layout_of_lines(text) if self._lines else _layout(text, self.name)
        self._separator, self._names, self._skipped, rows, has_header = layout
        columns = {n: [row[at] for row in rows if row[at]] for at, n in enumerate(self._names)}
        for name, cells in columns.items():
            if not self._lines and (kind := vector_kind(cells, f"{self.name}:{name}")):
                self._kinds[name] = kind
        self.doubts = {
            name: f"{name} is read as text, and is compared letter by letter; if it holds numbers "
            "or times, write them as 1250.5 or 2026-01-31"
            for name, cells in columns.items()
            if 2 * sum(bool(_NUMBER_OR_DATE.fullmatch(cell)) for cell in cells) > len(cells)
        }
        numeric = [n for n, cells in columns.items() if 2 * sum(map(is_number, cells)) > len(cells)]
        if has_header or self._lines:
            self._families = {} if self._kinds else _families(numeric)
            return
        whole = [name for name in numeric if all(map(str.isdecimal, columns[name]))]
        numeric = numeric[whole == self._names[:1] :]  # then those are the ids
        if len(numeric) > 1 and not self._kinds:
            self._families = {"column_*": numeric}
            self.notices = (
                f"a CSV file has no header, so {numeric[0]} to {numeric[-1]} are its vectors",
            )

    def _cells(self, group: int, text: str) -> Any:
        """A piece's rows, as strings. Those with no value at all are left out."""
        import pyarrow as pa
        import pyarrow.compute as pc
        import pyarrow.csv

        odd = list[Any]()

        def on_odd_row(row: Any) -> str:
            odd.extend([row] if row.text.strip(f" \t{self._separator}") else [])
            return "skip"

        data = text[0 if group else self._skipped :].encode() + b"\n"
        with parsing(f"{self.name} is not a whole CSV file", "correct it"):
            cells = pyarrow.csv.read_csv(
                pa.BufferReader(data),
                pyarrow.csv.ReadOptions(
                    use_threads=False, block_size=len(data) + 1, column_names=self._names
                ),
                pyarrow.csv.ParseOptions(
                    delimiter=self._separator,
                    quote_char=not self._lines and '"',
                    newlines_in_values=True,
                    invalid_row_handler=on_odd_row,
                ),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(self._names, pa.string())),
            )
        if odd:
            before = text[: max(0, f"\n{text}\n".find(f"\n{odd[0].text}\n"))].count("\n")
            raise InputError(
                f"line {self._pieces[group].line + before:,} of {self.name} has "
                f"{odd[0].actual_columns} cells, not {len(self._names)}; correct it, and put "
                f"quotes around any cell that holds {self._separator!r}"
            )
        if not _trimmed(cells.column(0)).null_count:
            return cells
        return cells.filter(reduce(pc.or_, (_trimmed(each).is_valid() for each in cells.columns)))


def _trimmed(cells: Any) -> Any:
    import pyarrow.compute as pc

    cells = pc.utf8_trim_whitespace(cells.combine_chunks())
    return pc.if_else(pc.equal(pc.binary_length(cells), 0), None, cells)


def _records(text: str, separator: str) -> Iterator[tuple[list[str], int]]:
    """Each record that has a value, and where it starts."""
    csv.field_size_limit(max(csv.field_size_limit(), len(text)))
    stream, start = io.StringIO(text.replace("\0", " ")), 0
    quoting: Any = csv.QUOTE_NONE if separator == _NO_SEPARATOR else csv.QUOTE_MINIMAL
    for record in csv.reader(stream, delimiter=separator, quoting=quoting):
        if any(cells := [cell.strip() for cell in record]):
            yield cells, start
        start = stream.tell()


def _layout(text: str, name: str) -> _Layout:
    """Takes the separator that leaves the fewest lines above rows that are equally long."""
    from .cells import is_number, vector_kind

    found = list[Any]()
    for separator in _SEPARATORS:
        records = list(islice(_records(text, separator), _RECORDS_SEEN))
        widths = Counter(len(cells) for cells, _ in reversed(records))
        width, count = widths.most_common(1)[0] if records else (1, 0)
        full = (
            at for at, (cells, _) in enumerate(records) if len(cells) == width and any(cells[1:])
        )
        if (titles := next(full, _MOST_TITLES)) < _MOST_TITLES:
            found.append(
                (titles, len(records) - titles - count, len(found), separator, records, width)
            )
    if not found:
        return _layout_of_lines(text, "\t")
    titles, _, _, separator, records, width = min(found)
    (first, start), *rest = records[titles:]
    rows = [cells for cells, _ in rest if len(cells) == width]
    values = [cell for cell in first if is_number(cell) or vector_kind([cell], name)]
    if values and (len(values) < 2 or values != list(map(str, range(len(values))))):
        above = records[titles - 1][0] if titles else []
        if len(above) > 1 and all(above):
            raise InputError(
                f"the header of {name} has {len(above)} cells, but its rows have {width}; put "
                f"quotes around any cell that holds {separator!r}, such as a decimal comma"
            )
        names = [f"column_{at + 1}" for at in range(width)]
        return _Layout(separator, names, start, [first, *rows], False)
    names = [cell or f"__column_{at + 1}" for at, cell in enumerate(first)]
    if twice := [each for each, count in Counter(names).items() if count > 1]:
        raise InputError(f"{name} has two columns called {twice[0]!r}; rename one")
    return _Layout(separator, names, rest[0][1] if rest else len(text), rows, True)


def _layout_of_lines(text: str, separator: str = _NO_SEPARATOR) -> _Layout:
    """A header is a word such as id, or else the one line above a column of numbers."""
    from .cells import is_number, vector_kind

    records = list(islice(_records(text, separator), _RECORDS_SEEN))
    cells, starts = [each[0] for each, _ in records], [*(at for _, at in records), len(text)]
    named = [at for at, cell in enumerate(cells[:_MOST_TITLES]) if _ID_HEADER.fullmatch(cell)]
    values = [is_number(cell) or bool(vector_kind([cell], "a file")) for cell in cells]
    if not named and values[:2] == [False, True] and all(values[1:]):
        named = [0]
    first = named[-1] + 1 if named else 0
    names = [cells[first - 1] if named else "id"]
    return _Layout(separator, names, starts[first], [[cell] for cell in cells[first:]], bool(named))


def _families(numeric: Sequence[str]) -> dict[str, list[str]]:
    """Columns that are numbered in a row, such as dim_0, dim_1 and so on, by the name dim_*."""
    found = defaultdict[str, dict[int, str]](dict)
    for name in numeric:
        if match := re.fullmatch(r"(.*?)(\d+)(\D?)", name):
            found[f"{match[1]}*{match[3]}"][int(match[2])] = name
    return {
        family: [names[number] for number in sorted(names)]
        for family, names in found.items()
        if 1 < len(names) == max(names) - min(names) + 1
    }
