"""The sampler: a stratified random sample of rows, drawn by a stage and loaded by later tasks.

    sample = Sample(scratch, "queries", blocks, dim, dtype, seed)
    stage = sample.stage("sample queries", read, count=1000)  # it goes in the plan
    rows, vectors = sample.load()                             # in a task of a later stage

For an index's vectors, `sample_of_index` gives both, and prefers the sample that it stores.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ..kernels.arrays import Host, put_rows, ranks_within
from ..runtime.plan import Stage, task_rng
from ..storage.blocks import Blocks
from ..storage.columns import SAMPLE_ROWS, SAMPLE_VECTORS
from ..storage.index import StoredIndex
from ..storage.scratch import Arrays, Scratch

Read: TypeAlias = Callable[[int, int], tuple[Host, Host]]  # a range's row numbers and vectors
_MOST_OUTLIERS = 4096
_FILES_PER_READER, _MOST_READERS = 4, 4  # so that little is held beside the sample itself


@dataclass(frozen=True)
class Sample:
    """It follows from the blocks, the count, the seed and the purpose, on any workers."""

    scratch: Scratch
    purpose: str  # names its files, and sets it apart from other samples with the same seed
    blocks: Blocks
    dim: int
    dtype: Any
    seed: int

    def stage(self, name: str, read: Read, count: int, read_bytes: int = 0) -> Stage:
        """Draws `count` rows, or all. `read_bytes` is what `read` holds besides one block."""
        spans, count = self.blocks.pass_spans, min(count, self.blocks.rows)
        peak = 3 * self.nbytes(self.blocks.size) + 2 * self.nbytes(count) // len(spans) + read_bytes
        drawing = partial(self._draw, read, count)
        return Stage.on_host(name, drawing, len(spans), peak, scratch_bytes=self.nbytes(count))

    def load(self, most: int | None = None, with_outliers: bool = False) -> tuple[Host, Host]:
        """Row numbers and vectors. They are shuffled, so any first few are a sample too.

        After them may come the outliers that a build's first pass has set aside.
        """
        files = list(map(self._file, range(len(self.blocks.pass_spans))))
        numbers = [self.scratch.load(file, "rows")["rows"] for file in files]
        stops = np.cumsum(list(map(len, numbers)))
        places = task_rng(self.seed, "shuffle").permutation(stops[-1])
        count = min(most or len(places), len(places))
        room = count + with_outliers * min(_MOST_OUTLIERS, count // 16)
        rows, vectors = np.empty(room, np.int64), np.empty((room, self.dim), self.dtype)

        def place(file: str, numbers: Host, at: Host) -> tuple[Host, Host]:
            """Returns the file's outliers that are not in the sample already."""
            saved, wanted = self.scratch.load(file, "vectors")["vectors"], at < count
            rows[at[wanted]] = numbers[wanted]
            put_rows(vectors, at[wanted], saved if wanted.all() else saved.compress(wanted, axis=0))
            if not with_outliers:
                return rows[:0], vectors[:0]
            outliers = self.scratch.load(file, "outlier_rows", "outliers")
            new = ~np.isin(outliers["outlier_rows"], numbers[wanted])
            return outliers["outlier_rows"][new], outliers["outliers"][new]

        readers, filled = min(_MOST_READERS, 1 + (len(files) - 1) // _FILES_PER_READER), count
        with ThreadPoolExecutor(readers, "annforge-reader") as pool:
            for more_rows, more in pool.map(place, files, numbers, np.split(places, stops[:-1])):
                taken = min(len(more), room - filled)
                rows[filled : filled + taken] = more_rows[:taken]
                vectors[filled : filled + taken] = more[:taken]
                filled += taken
        return rows[:filled], vectors[:filled]

    def picks(self, block: int, count: int) -> Host:
        """The positions, within a block, of its share of `count` rows."""
        start, stop = self.blocks[block]
        share = count * stop // self.blocks.rows - count * start // self.blocks.rows
        return stratified_picks([stop - start], [share], task_rng(self.seed, self.purpose, block))

    def save(self, span: int, by_block: Sequence[Arrays]) -> None:
        """For a stage that reads the rows anyway. Each block gives `rows` and `vectors`."""
        self.scratch.save_joined(self._file(span), by_block)

    def nbytes(self, count: int) -> int:
        return count * (self.dim * np.dtype(self.dtype).itemsize + 8)

    def _draw(self, read: Read, count: int, span: int) -> None:
        drawn = [{"rows": np.empty(0, np.int64), "vectors": np.empty((0, self.dim), self.dtype)}]
        for block in self.blocks.within(*self.blocks.pass_spans[span]):
            if len(picks := self.picks(block, count)):
                rows, vectors = (side[picks] for side in read(*self.blocks[block]))
                drawn.append({"rows": rows.astype(np.int64), "vectors": vectors.astype(self.dtype)})
        self.save(span, drawn)

    def _file(self, span: int) -> str:
        return f"{self.purpose}-sample-{span}"


def sample_of_index(
    index: StoredIndex, scratch: Scratch, purpose: str, count: int
) -> tuple[Stage, Sample]:
    """A stage that draws `count` distinct rows of an index that has its vectors, and the sample.

    It reads only the stored sample if that is large enough, and otherwise the vectors.
    """
    manifest, stored = index.manifest, index.segments.get(SAMPLE_VECTORS)
    if stored and stored[0].shape[0] >= count:
        blocks, read = stored[0].chunks, partial(_read_stored_sample, index)
    else:
        blocks, read = manifest.blocks, partial(_read_vectors, index)
    sample = Sample(scratch, purpose, blocks, manifest.dim, manifest.dtype, manifest.seed)
    return sample.stage("sample", read, count), sample


def stratified_picks(sizes: Any, counts: Any, rng: np.random.Generator) -> Host:
    """Rising positions within each of some groups: one at random from each equal stratum."""
    counts = np.asarray(counts)
    nth, size, count = ranks_within(counts), np.repeat(sizes, counts), np.repeat(counts, counts)
    return rng.integers(size * nth // count, size * (nth + 1) // count)


def _read_stored_sample(index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
    rows, vectors = (index.arrays.read(name, start, stop) for name in (SAMPLE_ROWS, SAMPLE_VECTORS))
    return rows[:, 0], vectors


def _read_vectors(index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
    return np.arange(start, stop), index.arrays.read("vectors", start, stop)
