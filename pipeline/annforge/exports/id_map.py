"""The files that map an engine's row numbers to the user's ids."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ..kernels.arrays import Host
from ..runtime.runner import Runner
from ..storage.columns import INTEGER_IDS, STRING_IDS
from ..storage.files import Location
from ..storage.ids import Ids
from ..storage.index import Manifest, StoredIndex
from ..storage.requests import read_ahead
from ..storage.results import npy_header
from .parts import Files, Part, trimmed

ARRAY, TEXT, OFFSETS = "ids.npy", "ids.bin", "id_offsets.npy"


def shown_ids(index: StoredIndex, start: int, stop: int) -> Iterator[Host]:
    return map(Ids(index).shown, _stored(index, start, stop))


def array_files(index: StoredIndex) -> Files:
    """Every string takes four bytes for each character of the longest."""
    rows, dtype = index.manifest.rows, Ids(index).shown_dtype
    values = Part.of_rows(rows, dtype.itemsize, partial(shown_ids, index))
    header = Part.of(npy_header((rows,), dtype.str))
    return {ARRAY: [header, values.reading(index, INTEGER_IDS, STRING_IDS)]}


def measured_spans(index: StoredIndex, runner: Runner) -> Host:
    """Where the ids of each span of rows start in a compact map, and where the last ones end."""
    manifest, measuring = index.manifest, partial(_span_bytes, index)
    peak = 4 * manifest.block_rows * Ids(index).shown_dtype.itemsize
    return np.cumsum(
        [0, *runner.map("measure ids", measuring, list(manifest.blocks.pass_spans), peak)]
    )


def compact_files(index: StoredIndex, starts: Host | None) -> Files:
    """Without `measured_spans`, the sizes are estimates and nothing can be written."""
    rows, known = index.manifest.rows, index.manifest.statistics
    if starts is None:
        starts = np.array([0, round(rows * known.get("mean_id", known["longest_id"]))])
    ends = Part.of_rows(rows, 8, partial(_ends, index, starts))
    return {
        TEXT: [Part(int(starts[-1]), partial(_text, index, starts)).reading(index, STRING_IDS)],
        OFFSETS: [
            Part.of(npy_header((rows + 1,), "<i8"), bytes(8)),
            ends.reading(index, STRING_IDS),
        ],
    }


def mapping_lines(folder: Location, written: Location, manifest: Manifest) -> str:
    """Python that turns `ids` into the user's own. `written` is where the files are now."""
    if (written / TEXT).is_file():
        return (
            "\nimport numpy\n"
            f"text = numpy.memmap({str(folder / TEXT)!r}, mode='r')\n"
            f"at = numpy.load({str(folder / OFFSETS)!r}, mmap_mode='r')\n"
            "own_ids = ['' if row == -1 else bytes(text[at[row] : at[row + 1]]).decode()\n"
            "           for row in ids.ravel().tolist()]  # '' is no result\n"
            "ids = numpy.reshape(own_ids, ids.shape)"
        )
    no_result = "" if manifest.ids == "text" else -1  # as in our own results
    return (written / ARRAY).is_file() * (
        "\nimport numpy\n"
        f"own_ids = numpy.load({str(folder / ARRAY)!r}, mmap_mode='r')\n"
        f"ids = numpy.where(ids == -1, {no_result!r}, own_ids[ids])  # {no_result!r} is no result"
    )


def _stored(index: StoredIndex, start: int, stop: int) -> Iterator[Host]:
    ids, blocks = Ids(index), index.manifest.blocks
    held = blocks.size * ids.shown_dtype.itemsize
    return read_ahead(lambda block: ids.read(*block), blocks.cover(start, stop), index.path, held)


def _span_bytes(index: StoredIndex, span: tuple[int, int]) -> int:
    return sum(int(np.strings.str_len(ids).sum()) for ids in _stored(index, *span))


def _ends(index: StoredIndex, starts: Host, start: int, stop: int) -> Iterator[Host]:
    spans = index.manifest.blocks.pass_spans
    row, end = spans[start // spans.size][0], starts[start // spans.size]
    for ids in _stored(index, row, stop):
        ends = end + np.cumsum(np.strings.str_len(ids), dtype=np.int64)
        yield ends[max(0, start - row) :]
        row, end = row + len(ids), ends[-1]


def _text(index: StoredIndex, starts: Host, start: int, stop: int) -> Iterator[Host]:
    """No id holds a NUL, so those are all padding."""
    spans = index.manifest.blocks.pass_spans
    first, last = starts.searchsorted(start, "right") - 1, starts.searchsorted(stop)
    blocks = _stored(index, spans[int(first)][0], spans[int(last) - 1][1])
    padded = (np.ascontiguousarray(ids).view(np.uint8) for ids in blocks)
    return trimmed((each[each > 0] for each in padded), (starts[first], starts[last]), start, stop)
