"""The few array layouts that kernels and their callers share."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Host: TypeAlias = NDArray[Any]
Array: TypeAlias = Any  # on the kernels' device: `Kernels.put` makes one, `Kernels.get` reads one

NO_ID = np.uint32(2**32 - 1)
NO_EDGE, TIER_SHIFT = np.uint64(2**64 - 1), 61  # for the kernels; packed_edges.py explains them
BEAM_WIDTH = 4  # rows that `greedy_search` expands at a time, so that their loads overlap
ENDLESS = 2**31 - 1  # the patience of a search that never stops early
LARGEST_TILE = 2**28  # bytes that a GPU's kernel takes for itself: enough to keep it busy
LEAST_MAGNITUDE = np.float32(2**-11.5)  # that ScaNN takes a table to have, when it rounds it
UNREACHED = -1
ALL = slice(None)
KEEP_SELF_LOOPS = -(2**31)  # as the `first_id` of `add_edges`, where ids are not the lists' rows
_EDGES_AT_A_TIME = 2**22


def ceil_div(count: int, divisor: int) -> int:
    return -(-count // divisor)


def round_up(count: int, multiple: int) -> int:
    return ceil_div(count, multiple) * multiple


def aligned_empty(shape: tuple[int, ...], dtype: Any) -> Host:
    """An array that starts on a cache line, so that no vector load straddles two."""
    size = int(np.prod(shape)) * np.dtype(dtype).itemsize
    raw = np.empty(size + 64, np.uint8)
    start = -raw.ctypes.data % 64
    return raw[start : start + size].view(dtype).reshape(shape)


def put_rows(out: Host, places: Host, rows: Host) -> None:
    """`out[places] = rows` on the host, with each row moved in one step."""
    whole = np.dtype((np.void, out.shape[1] * out.itemsize))
    out.view(whole)[:, 0][places] = np.ascontiguousarray(rows, out.dtype).view(whole)[:, 0]


def padded_width(dim: int, dtype: Any) -> int:
    """The width of a row of points. Like `list_width`, it is the same on every device."""
    return round_up(dim, 64 // np.dtype(dtype).itemsize)


def list_width(slots: int) -> int:
    return padded_width(slots, np.uint64)


def leaf_buckets(k: int) -> int:
    """For `nearest_in_leaves`: a power of 2, and enough that few of a row's k nearest share one."""
    return max(32, 1 << (3 * k).bit_length())


class ScalarQuantizer(NamedTuple):
    """Maps a vector x to the point (x - origin) / scale, rounded to 8 bits if `quantized`."""

    origin: Host
    scale: float
    quantized: bool

    def vectors(self, points: Host) -> Host:
        return (self.origin + self.scale * points).astype(np.float32)


class QuantizedVectors(NamedTuple):
    """Points: a scalar quantizer's output, in rows that are zero-padded to 64 bytes."""

    values: Array
    dim: int

    @property
    def size(self) -> int:
        return len(self.values)


class Groups(NamedTuple):
    """Group g is `members[starts[g]:stops[g]]`. The int64 bounds stay on the host."""

    members: Array  # int32
    starts: Host
    stops: Host

    @classmethod
    def of_sizes(cls, members: Array, sizes: Host | list[int]) -> Groups:
        stops = np.cumsum(sizes, dtype=np.int64)
        return cls(members, stops - np.asarray(sizes, np.int64), stops)

    @classmethod
    def in_order(cls, xp: Any, sizes: Host | list[int]) -> Groups:
        """Groups of consecutive rows."""
        return cls.of_sizes(xp.arange(int(np.sum(sizes)), dtype=np.int32), sizes)

    @property
    def sizes(self) -> Host:
        return self.stops - self.starts

    def pick(self, which: Host) -> Groups:
        return Groups(self.members, self.starts[which], self.stops[which])

    def cut(self, first: int, stop: int) -> Groups:
        """Consecutive groups, with only their own members."""
        starts, stops = self.starts[first:stop], self.stops[first:stop]
        return Groups(self.members[starts[0] : stops[-1]], starts - starts[0], stops - starts[0])

    def batches(self, members: int) -> Iterator[tuple[int, int]]:
        """Where to `cut` groups that are in order, for about so many members at a time."""
        firsts = np.unique(self.starts // members, return_index=True)[1]
        return pairwise([*firsts, len(self.starts)])

    def batches_for_nearest(self, k: int) -> Iterator[tuple[int, int]]:
        """The same, so that a batch's edges take little memory."""
        return self.batches(max(1, _EDGES_AT_A_TIME // k))

    def first(self, most: int) -> Groups:
        """The first members of each group."""
        return Groups(self.members, self.starts, np.minimum(self.stops, self.starts + most))


class Metric(NamedTuple):
    """The cost of a row to a query: minus their inner product, or the sum of |q - x|^power.

    Or else `function`: Python that Numba compiles, or for a GPU the body of one in CUDA C.
    """

    inner_product: bool = False
    power: float = 2.0
    function: Any = None

    @property
    def by_products(self) -> bool:
        return self.function is None and (self.inner_product or self.power == 2)


class RowLists(NamedTuple):
    """Rows, sorted by list. List l is `offsets[l]:offsets[l + 1]`."""

    offsets: Array  # int64
    ids: Array  # int64
    values: Array
    origins: Array | None = None  # if given, a row is origins[list] + scales * values
    scales: Array | None = None


class CodeLists(NamedTuple):
    """Product-quantized residuals, sorted by list."""

    offsets: Array  # int64
    ids: Array  # int64
    codes: Array  # uint8, a byte per subspace
    biases: Array | None = None  # float32, from `pq_biases`: one table then serves every probe
    primaries: Array | None = None  # int32: the list with this id's primary code, or -1
    interleaved: Array | None = None  # from `interleave_codes`


class AdcTable(NamedTuple):
    """How codes are scored, by tables of a cost for each subspace and codeword."""

    # float32 [book, column, codeword]: one book for all columns, or one subspace's for each list
    words: Array
    centroids: Array
    inner_product: bool
    table_dtype: str = "float32"  # or float16, or uint8
    half_sums: bool = False
    carveout: float = 1.0  # the share of a GPU's L1 cache to use as shared memory
    plain: bool = False  # the codes are of rows, not residuals, and a table has squared distances
    levels: int = (
        0  # if any, a float32 table is rounded to steps of its largest magnitude over this
    )

    def top(self, subspaces: int) -> float:
        """Tables of fewer bits hold values from 0 to this, so that a half can hold their sum."""
        return {"float32": 0, "float16": 30_000 / subspaces, "uint8": 255}[self.table_dtype]

    def per_probe(self, lists: CodeLists) -> bool:
        shared = lists.biases is not None or self.inner_product or self.plain
        return len(self.words) > 1 or not shared


class TopK(NamedTuple):
    """Running search results: per query the lowest costs in order, ties by id."""

    costs: Array  # float64, inf pads
    ids: Array  # int64, -1 pads

    @classmethod
    def empty(cls, xp: Any, queries: int, k: int) -> TopK:
        return cls(xp.full((queries, k), np.inf), xp.full((queries, k), -1, np.int64))


class Walk(NamedTuple):
    """Where a beam search went, as int64 rows for each query; -1 pads."""

    beams: Array  # best first
    expanded: Array  # in any order. Of a walk that is too long for it, the last rows.

    @classmethod
    def empty(cls, xp: Any, queries: int, width: int) -> Walk:
        return cls(*(xp.full((queries, size), -1, np.int64) for size in (width, 2 * width + 64)))


def split_ranges(starts: Host, stops: Host, most: int) -> tuple[Host, Host, Host]:
    """Cut ranges evenly into shorter ones of at most `most`: each one's parent, and its bounds."""
    sizes = stops - starts
    counts = -(-sizes // most)
    owner = np.repeat(np.arange(len(sizes)), counts)
    nth = ranks_within(counts)
    start, size, count = starts[owner], sizes[owner], counts[owner]
    return owner, start + size * nth // count, start + size * (nth + 1) // count


def ranks_within(sizes: Host) -> Host:
    """0, 1, 2... within each of some consecutive groups."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)
