"""A copy of an index in another folder. Every chunk is checked on the way."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..runtime.plan import Stage
from ..runtime.runner import Runner
from ..storage.drafts import NewGeneration, remove_index, require_free
from ..storage.files import Place
from ..storage.groups import generation_of, write_group
from ..storage.index import StoredIndex
from ..storage.pieces import Piece
from ..storage.workspaces import random_number

_CHUNKS_PER_TASK = 16


def copy_index(index: StoredIndex, path: Place, runner: Runner) -> None:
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
    for old in (piece for pieces in index.pieces.values() for piece in pieces):
        new = replace(old, folder=generations[old.folder.parent].folder / old.folder.name)
        new.create()
        runs += [(old, new, span) for span in old.chunks.spans(_CHUNKS_PER_TASK * old.chunk_rows)]
    peak = 3 * max(old.file_bytes for old, _, _ in runs)
    runner.run([Stage.on_host("copy index", _copy_run, len(runs), peak, inputs=runs.__getitem__)])
    settled = {folder: new.settle() for folder, new in generations.items()}
    pieces = {
        name: tuple(replace(piece, folder=settled[piece.folder.parent] / name) for piece in own)
        for name, own in index.pieces.items()
    }
    generation = max(map(generation_of, settled.values()))
    StoredIndex(path, generation, index.manifest, pieces).commit()


def _copy_run(run: tuple[Piece, Piece, tuple[int, int]]) -> None:
    old, new, span = run
    for start, stop in old.chunks.cover(*span):
        new.write(start, old.read_into(np.empty((stop - start, *old.shape[1:]), old.dtype), start))
