"""What every task of a build, an extend or a merge is given."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple, TypeVar, get_type_hints

import numpy as np

from ..kernels import Kernels, active_kernels
from ..kernels.arrays import Array, Host
from ..runtime.plan import task_rng
from ..storage.arrays import NewArrays
from ..storage.blocks import Blocks
from ..storage.costs import Cost, reads
from ..storage.index import StoredIndex
from ..storage.scratch import Arrays, Scratch
from ..storage.sources import Source
from ..storage.stage_cache import cached
from .metrics import stream_compared

Record = TypeVar("Record", bound=NamedTuple)
_FEWEST_GPU_TASKS, _GPU_TASK_VALUES = 32, 2**29


@dataclass(frozen=True)
class Job:
    source: Source
    arrays: NewArrays
    scratch: Scratch
    metric: str
    seed: int
    shard_rows: int
    base: StoredIndex | None = None  # the index that the source's rows are added to
    quantized: bool = False  # a graph's shards are sized for 8-bit points
    ids: str | None = None  # the form of the users' own ids, if the rows have any
    on_gpu: bool = False
    hashes: bool = False  # the first pass stores a hash of each row
    attributes: Mapping[str, str] = field(default_factory=dict)  # the type of each

    @property
    def rows(self) -> int:
        return self.source.rows

    @property
    def dim(self) -> int:
        return self.source.dim

    @property
    def blocks(self) -> Blocks:
        return self.arrays.blocks

    @property
    def spans(self) -> Blocks:
        return self.blocks.pass_spans

    @property
    def encoding_spans(self) -> Blocks:
        """Those of a pass that runs kernels. A GPU gets through millions of rows in a second."""
        for_a_gpu = min(self.rows // _FEWEST_GPU_TASKS, _GPU_TASK_VALUES // self.dim)
        return self.blocks.spans(max(self.spans.size, self.on_gpu * for_a_gpu))

    @property
    def block_bytes(self) -> int:
        """Of one block, as float32."""
        return min(self.blocks.size, self.rows) * self.dim * 4

    @property
    def value_bytes(self) -> int:
        """Of one value, as the metric compares it."""
        return 1 if self.source.dtype.itemsize == 1 and self.metric != "cosine" else 4

    @property
    def source_cost(self) -> Cost:
        """Of one pass."""
        return reads(self.rows * self.dim * self.source.stored_bytes, len(self.blocks))

    def stream(self, kernels: Kernels, blocks: range) -> Iterator[tuple[int, Array]]:
        """Some blocks of the source, numbered, on the device and as the metric compares them."""
        batches = self.source.read_each(self.blocks[block] for block in blocks)
        return zip(blocks, stream_compared(kernels, batches, self.metric), strict=True)

    def model(self, name: str) -> Host:
        """An array that training gave: in this job, or in the build of the index it extends."""
        arrays = self.base.arrays if self.base else self.arrays
        return cached(self.arrays.folder / name, lambda: {name: arrays.read(name)})[name]

    def rng(self, purpose: str, item: int = 0) -> np.random.Generator:
        return task_rng(self.seed, purpose, item)

    def save(self, record: NamedTuple) -> None:
        """Keeps one record of its type in scratch. Its fields are numbers, arrays or records."""
        self.scratch.save(type(record).__name__.lower(), **dict(_flattened(record, "")))

    def load(self, record_type: type[Record]) -> Record:
        """A field that is declared as an `Array` comes back on the device."""
        name = record_type.__name__.lower()
        saved = cached(self.scratch.folder / name, partial(self.scratch.load, name))
        return _restored(record_type, "", saved)


def _flattened(record: Any, prefix: str) -> Iterator[tuple[str, Any]]:
    for name, declared in get_type_hints(type(record)).items():
        value = getattr(record, name)
        if hasattr(declared, "_fields"):
            yield from _flattened(value, f"{prefix}.{name}")
        else:
            yield f"{prefix}.{name}", active_kernels().get(value) if declared is Array else value


def _restored(declared: Any, key: str, saved: Arrays) -> Any:
    if hasattr(declared, "_fields"):
        fields = get_type_hints(declared).items()
        return declared(*(_restored(each, f"{key}.{name}", saved) for name, each in fields))
    if declared in (bool, int, float):
        return declared(saved[key])
    return active_kernels().put(saved[key]) if declared is Array else saved[key]
