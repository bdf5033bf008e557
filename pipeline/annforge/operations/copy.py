"""A copy of an index in another folder. Every chunk is checked on the way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..runtime.runner import Runner
from ..storage.files import Location
from ..storage.groups import generation_of, write_group
from ..storage.index import StoredIndex
from ..storage.index_folder import StagedGeneration, remove_index, require_free
from ..storage.segments import Segment
from ..storage.workspaces import random_number

_CHUNKS_PER_TASK = 16


def copy_index(index: StoredIndex, path: Location, runner: Runner) -> None:
    """It replaces whatever an earlier try left. The caller holds the lease."""
    require_free(path, overwrite=True)
    remove_index(path)
    path.mkdir(parents=True, exist_ok=True)
    write_group(path)
    generations = {
        folder: StagedGeneration(path, random_number(), generation_of(folder))
        for folder in index.generation_folders
    }
    for generation in generations.values():
        generation.open()
    spans = []
    for old in index.all_segments:
        new = replace(old, folder=generations[old.folder.parent].folder / old.folder.name)
        new.create()
        spans += [(old, new, span) for span in old.chunks.spans(_CHUNKS_PER_TASK * old.chunk_rows)]
    peak = 3 * max(old.file_bytes for old, _, _ in spans)
    runner.map("copy index", _copy_span, spans, peak)
    for generation in generations.values():
        generation.finish()
    final = {folder: new.final_folder for folder, new in generations.items()}
    _moved(index, path, final).commit()


def _moved(index: StoredIndex, path: Location, folders: dict[Location, Location]) -> StoredIndex:
    segments = {
        name: tuple(replace(each, folder=folders[each.folder.parent] / name) for each in of_array)
        for name, of_array in index.segments.items()
    }
    generation = max(generation_of(folders[each]) for each in index.generation_folders)
    parts = tuple(_moved(part, path, folders) for part in index.parts)
    return StoredIndex(path, generation, index.manifest, segments, parts=parts)


def _copy_span(item: tuple[Segment, Segment, tuple[int, int]]) -> None:
    old, new, span = item
    for start, stop in old.chunks.cover(*span):
        new.write(start, old.read_into(np.empty((stop - start, *old.shape[1:]), old.dtype), start))
