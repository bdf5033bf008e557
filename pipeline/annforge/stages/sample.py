"""The sampler: a stratified random sample of rows, drawn by a stage and loaded by later tasks.

    sample = Sample(scratch, "queries", blocks, dim, dtype, seed)
    stage = sample.stage("sample queries", read, count=1000)  # it goes in the plan
    rows, vectors = sample.load()                             # in a task of a later stage

For an index's vectors, `sample_of_index` gives both, and prefers the sample that it stores.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import chain
from typing import Any, TypeAlias

import numpy as np

from ..kernels.arrays import Host, put_rows, ranks_within
from ..runtime.plan import Stage, task_rng
from ..storage.blocks import Blocks
from ..storage.columns import SAMPLE_ROWS, SAMPLE_VECTORS
from ..storage.costs import Cost
from ..storage.files import Location
from ..storage.index import StoredIndex
from ..storage.scratch import Arrays, Scratch, loading, saving, unnumbered

Read: TypeAlias = Callable[[int, int], tuple[Host, Host]]  # a range's row numbers and vectors
_MOST_OUTLIERS = 4096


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
        spans = self.blocks.pass_spans
        first, names = self.scratch.load(self._file(0)), map(self._file, range(1, len(spans)))
        drawn = int(first["drawn"][0])
        files = chain([first], self.scratch.load_each(names, self.nbytes(drawn) // len(spans)))
        places, at = task_rng(self.seed, "shuffle").permutation(drawn), 0
        filled = count = min(most or drawn, drawn)
        room = count + with_outliers * min(_MOST_OUTLIERS, count // 16)
        rows, vectors = np.empty(room, np.int64), np.empty((room, self.dim), self.dtype)
        for saved in files:
            numbers, values = saved["rows"], saved["vectors"]
            own, at = places[at : at + len(numbers)], at + len(numbers)
            if not (wanted := own < count).all():
                own, numbers, values = own[wanted], numbers[wanted], values.compress(wanted, axis=0)
            rows[own] = numbers
            put_rows(vectors, own, values)
            if with_outliers and len(saved["outlier_rows"]):
                new = np.flatnonzero(~np.isin(saved["outlier_rows"], numbers))[: room - filled]
                rows[filled : filled + len(new)] = saved["outlier_rows"][new]
                vectors[filled : filled + len(new)] = saved["outliers"][new]
                filled += len(new)
        assert at == drawn
        return rows[:filled], vectors[:filled]

    def picks(self, block: int, count: int) -> Host:
        """The positions, within a block, of its share of `count` rows."""
        start, stop = self.blocks[block]
        share = count * stop // self.blocks.rows - count * start // self.blocks.rows
        return stratified_picks([stop - start], [share], task_rng(self.seed, self.purpose, block))

    def save(self, span: int, by_block: Sequence[Arrays], count: int) -> None:
        """For a stage that reads the rows anyway. Each block gives the rows of its `picks`."""
        drawn = {"drawn": np.array([count])}  # so that a reader can place each file as it comes
        self.scratch.save_joined(self._file(span), [each | drawn for each in by_block])

    def files(self, count: int) -> dict[Location, int]:
        """For the `frees` of the last stage that loads it."""
        return {unnumbered(self.scratch.folder / self._file(0)): self.nbytes(count)}

    def saving_cost(self, count: int) -> Cost:
        return saving(self.nbytes(count), len(self.blocks.pass_spans))

    def loading_cost(self, count: int) -> Cost:
        """`count` is what was drawn, however few rows are loaded."""
        return loading(self.nbytes(count), len(self.blocks.pass_spans))

    def nbytes(self, count: int) -> int:
        return count * (self.dim * np.dtype(self.dtype).itemsize + 8)

    def _draw(self, read: Read, count: int, span: int) -> None:
        drawn = [{"rows": np.empty(0, np.int64), "vectors": np.empty((0, self.dim), self.dtype)}]
        for block in self.blocks.within(*self.blocks.pass_spans[span]):
            if len(picks := self.picks(block, count)):
                rows, vectors = (side[picks] for side in read(*self.blocks[block]))
                drawn.append({"rows": rows.astype(np.int64), "vectors": vectors.astype(self.dtype)})
        self.save(span, drawn, count)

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
