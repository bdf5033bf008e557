"""Finds the files of an index or an export that are missing, cut short or changed."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from itertools import accumulate, chain
from typing import TypeAlias

import numpy as np

from ..errors import DamagedIndexError
from ..runtime.runner import Runner
from ..storage.blocks import Blocks
from ..storage.checksums import file_checksum
from ..storage.export_folder import RECORD, is_intact, read_record
from ..storage.files import Location, listing
from ..storage.groups import is_whole_group
from ..storage.index import StoredIndex
from ..storage.segments import Segment

Check: TypeAlias = Callable[[], str | None]  # it gives the problem, if there is one
_CHUNKS_PER_TASK, _READ_BYTES = 16, 2**24


def index_damage(index: StoredIndex, runner: Runner) -> list[str]:
    segments = index.all_segments
    checks: list[Check] = [partial(_group, folder) for folder in index.generation_folders]
    checks += [partial(_description, segment) for segment in segments]
    checks += [partial(_chunk, each, n) for each in segments for n in range(len(each.chunks))]
    largest = max(segment.file_bytes for segment in segments)
    return _run(runner, index.path, checks, _CHUNKS_PER_TASK, largest)


def lost_chunks(index: StoredIndex) -> list[str]:
    """The damage that shows without reading any chunk."""
    problems = []
    for segment in index.all_segments:
        sizes = {name: each.size for name, each in listing(segment.folder).items()}
        files = map(segment.file, range(len(segment.chunks)))
        lost = (file for file in files if sizes.get(file.name) != segment.file_bytes)
        problems += [f"{file} is missing or cut short" for file in lost]
    return problems


def export_damage(folder: Location, runner: Runner) -> list[str]:
    record, present = read_record(folder), listing(folder)
    if not (record and is_intact(record)):
        return [f"{folder / RECORD} is damaged"]
    if "key" not in record:
        return [f"{folder / RECORD} says that its export has not finished"]
    problems, checks = [], list[Check]()
    for name, size in record["files"].items():
        if name not in present:
            problems.append(f"{folder / name} is missing")
        elif present[name].size != size:
            problems.append(f"{folder / name} has {present[name].size:,} bytes, not {size:,}")
        elif not (parts := record.get("checksums", {}).get(name)):
            problems.append(f"{folder / RECORD} is damaged")
        else:
            starts = accumulate((length for length, _ in parts), initial=0)
            for start, (length, checksum) in zip(starts, parts, strict=False):
                checks.append(partial(_extent, folder / name, start, length, checksum))
    return problems + _run(runner, folder, checks, 1, _READ_BYTES)


def _run(
    runner: Runner, folder: Location, checks: Sequence[Check], per_task: int, peak_bytes: int
) -> list[str]:
    """The checks have no journal, since they must see the files as they are now."""
    runner.require_access([folder])  # or a worker that cannot see it would report damage
    batches = [checks[start:stop] for start, stop in Blocks(len(checks), per_task)]
    peak_bytes = min(peak_bytes, runner.budget.on_host)  # no budget is too small to check under
    found = runner.map("check files", _problems, batches, peak_bytes)
    return list(dict.fromkeys(chain.from_iterable(found)))


def _problems(checks: Sequence[Check]) -> list[str]:
    return [problem for check in checks if (problem := check())]


def _group(folder: Location) -> str | None:
    return None if is_whole_group(folder) else f"{folder / 'zarr.json'} is missing or changed"


def _description(segment: Segment) -> str | None:
    try:
        same = (segment.folder / "zarr.json").read_bytes() == segment.description
    except FileNotFoundError:
        same = False
    return None if same else f"{segment.folder / 'zarr.json'} is missing or changed"


def _chunk(segment: Segment, number: int) -> str | None:
    try:
        chunk = np.empty((segment.chunk_rows, *segment.shape[1:]), segment.dtype)
        segment.read_into(chunk, number * segment.chunk_rows)
    except DamagedIndexError:
        file = segment.file(number)
        return f"{file} {'fails its checksum' if file.is_file() else 'is missing'}"
    return None


def _extent(file: Location, start: int, size: int, checksum: int) -> str | None:
    return None if file_checksum(file, start, size) == checksum else f"{file} fails its checksum"
