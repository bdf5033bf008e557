"""The rows and queries that a tuning tries its candidates on."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from ...errors import InputError
from ...kernels.arrays import Host, TopK
from ...runtime.runner import Runner, local_kernels
from ...stages.metrics import as_compared, bad_rows
from ...stages.sample import Sample
from ...storage.blocks import Blocks, most_block_rows, picked
from ...storage.scratch import Scratch
from ...storage.sources import Source, open_source
from .options import TuneOptions

_BLOCKS, _MOST_SEARCHED_VALUES = 64, 2**30


class Drawn(NamedTuple):
    rows: Host
    queries: Host
    numbers: Host  # in the source, of the rows and of any queries that came from it


def drawn_sample(
    source: Source, wanted: int, queries: int, options: TuneOptions, runner: Runner
) -> Drawn:
    """Rows from all over the source, and queries that are not among them."""
    blocks, tolerant = _blocks(source), source.tolerant()
    chosen = _spread(blocks, max(_BLOCKS, 4 * wanted // blocks.size))
    joined = Blocks(source.rows - (len(blocks) - len(chosen)) * blocks.size, blocks.size)

    def read(start: int, _: int) -> tuple[Host, Host]:
        """Only the chosen blocks are sampled, as if they lay end to end."""
        block = blocks[chosen[start // blocks.size]]
        return np.arange(*block), tolerant.read(*block)

    with tempfile.TemporaryDirectory() as folder:
        drawn = Sample(Scratch(Path(folder)), "tune", joined, source.dim, tolerant.dtype, seed=0)
        runner.run([drawn.stage("sample", read, wanted + queries, source.chunk_bytes)])
        numbers, sample = _good(source, options.metric, *drawn.load())
    if len(sample) < 100:
        raise InputError(f"{source.name} has too few good rows to tune on; build a flat index")
    held = min(queries, len(sample) // 10)
    if options.queries is None:
        return Drawn(sample[held:], sample[:held], numbers)
    given = open_source(options.queries, name="the queries")
    if given.dim != source.dim:
        raise InputError(f"the queries have {given.dim} dimensions; give some of {source.dim}")
    return Drawn(sample, given.read(0, min(given.rows, queries)), numbers)


def missing_neighbours(source: Source, drawn: Drawn, count: int, metric: str) -> tuple[Host, int]:
    """The queries' nearest rows that the sample lacks, and how many rows were searched for them.

    With these, a trial must tell apart rows that are as close as in the whole set.
    """
    kernels, blocks, tolerant = local_kernels("cpu"), _blocks(source), source.tolerant()
    if len(drawn.numbers) == source.rows:
        return drawn.rows[:0], source.rows
    chosen = _spread(blocks, max(1, _MOST_SEARCHED_VALUES // source.dim // blocks.size))
    ranges, best = [blocks[each] for each in chosen], TopK.empty(np, len(drawn.queries), count)
    queries = as_compared(kernels, drawn.queries.astype(np.float32), metric)
    for block, rows in zip(ranges, tolerant.read_each(ranges), strict=True):
        numbers, rows = _good(source, metric, np.arange(*block), rows)
        vectors = as_compared(kernels, rows, metric)
        kernels.exact_search(queries, vectors, numbers, metric == "ip", best)
    missing, searched = (
        np.setdiff1d(best.ids[best.ids >= 0], drawn.numbers),
        sum(b - a for a, b in ranges),
    )
    found = picked(tolerant.read, blocks, missing) if len(missing) else drawn.rows[:0]
    return found.astype(source.dtype, copy=False), searched


def _blocks(source: Source) -> Blocks:
    return Blocks.even(source.rows, most_block_rows(source.dim))


def _spread(blocks: Blocks, count: int) -> list[int]:
    return np.unique(np.linspace(0, len(blocks) - 1, count).round()).astype(int).tolist()


def _good(source: Source, metric: str, numbers: Host, rows: Host) -> tuple[Host, Host]:
    bad = bad_rows(local_kernels("cpu"), rows, metric)[0]
    return np.delete(numbers, bad), np.delete(rows, bad, axis=0).astype(source.dtype, copy=False)
