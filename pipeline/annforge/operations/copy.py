"""A copy of an index in another folder. Every chunk is checked on the way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..runtime.plan import Stage
from ..runtime.runner import Runner
from ..storage.drafts import NewGeneration, remove_index, require_free
from ..storage.files import Location
from ..storage.groups import generation_of, write_group
from ..storage.index import StoredIndex
from ..storage.segments import Segment
from ..storage.workspaces import random_number

_CHUNKS_PER_TASK = 16


def copy_index(index: StoredIndex, path: Location, runner: Runner) -> None:
    """In place of any earlier try. The caller holds the claim."""
    require_free(path, overwrite=True)
    remove_index(path)
    path.mkdir(parents=True, exist_ok=True)
    write_group(path)
    generations = {
        folder: NewGeneration.create(path, random_number(), generation_of(folder))
        for folder in index.generation_folders
    }
    runs = []
    for old in (segment for segments in index.segments.values() for segment in segments):
        new = replace(old, folder=generations[old.folder.parent].folder / old.folder.name)
        new.create()
        runs += [(old, new, span) for span in old.chunks.spans(_CHUNKS_PER_TASK * old.chunk_rows)]
    peak = 3 * max(old.file_bytes for old, _, _ in runs)
    runner.run([Stage.on_host("copy index", _copy_run, len(runs), peak, inputs=runs.__getitem__)])
    settled = {folder: new.settle() for folder, new in generations.items()}
    segments = {
        name: tuple(
            replace(segment, folder=settled[segment.folder.parent] / name) for segment in own
        )
        for name, own in index.segments.items()
    }
    generation = max(map(generation_of, settled.values()))
    StoredIndex(path, generation, index.manifest, segments).commit()


def _copy_run(run: tuple[Segment, Segment, tuple[int, int]]) -> None:
    old, new, span = run
    for start, stop in old.chunks.cover(*span):
        new.write(start, old.read_into(np.empty((stop - start, *old.shape[1:]), old.dtype), start))
