"""What a device must provide. Every kernel takes a whole batch, and repeats its result exactly.

`vectors` are C-ordered float32, int8 or uint8 rows; `queries`, centroids and codebooks are
float32; labels and row numbers are int32. `arrays.py` and `packed_edges.py` have the layouts.
`allowed` is a bitset of uint32 words: only the ids whose bits are set can be results.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Protocol

from .arrays import (
    ALL,
    ENDLESS,
    AdcTable,
    Array,
    CodeLists,
    Groups,
    Host,
    Metric,
    QuantizedVectors,
    RowLists,
    ScalarQuantizer,
    TopK,
    Walk,
)
from .packed_edges import Edges
from .rabitq import RabitqLists


class Kernels(Protocol):
    @property
    def xp(self) -> Any:
        """The NumPy-like module for this device's arrays."""

    def put(self, values: Host) -> Array:
        """Bring an array to the device, in C order, with float16 widened to float32."""

    def get(self, values: Array) -> Host:
        """Bring an array to the host."""

    def stream(self, batches: Iterable[Host]) -> Iterator[Array]:
        """`put` each batch in turn. A device may read and copy a few ahead of their use."""

    def use_threads(self, count: int) -> None:
        """Set how many host threads this process's kernels share."""

    def for_each(self, work: Callable[[int, int], None], ranges: Iterable[tuple[int, int]]) -> None:
        """Call `work` on each range, perhaps on several at once. It may use `xp`, but no kernel."""

    # Points

    def squared_norms(self, vectors: Array) -> Array:
        """Each row's squared length, in float64."""

    def extent(self, vectors: Array) -> tuple[Host, Host]:
        """Each column's least and greatest value."""

    def fastest_scale(self, centred: Array) -> float:
        """The finest scale at which nearly all these rows, as 8-bit points, multiply quickest."""

    def scalar_quantize(self, vectors: Array, quantizer: ScalarQuantizer) -> QuantizedVectors:
        """Map vectors to points. Values are clipped, to 127 in 8 bits or else to LARGEST_POINT."""

    def take(self, points: QuantizedVectors, rows: Array) -> QuantizedVectors:
        """Gather rows."""

    def nearest(
        self,
        queries: QuantizedVectors,
        query_groups: Groups,
        targets: QuantizedVectors,
        target_groups: Groups,
        k: int,
        weights: Array | None = None,
    ) -> Edges:
        """For each member of query group g, edges to its k nearest in target group g.

        The result has a row per entry of `query_groups.members`. A cost is the squared distance
        to 13 bits, or `weights[target, 0] * that + weights[target, 1]`.
        """

    # Labels

    def group_by_label(self, members: Array, labels: Array, count: int) -> Groups:
        """Put `members[i]` in each group `labels[i, :]` that is not -1, keeping their order."""

    def sum_by_label(
        self, vectors: Array, labels: Array, count: int, weights: Array | None = None
    ) -> Array:
        """Float64 sums of the (weighted) rows with each label."""

    def dot_by_label(self, vectors: Array, labels: Array, table: Array) -> Array:
        """`vectors[i] . table[labels[i]]`. The table and the result are float64."""

    # Graphs, as a bounded and sorted list of edges for each node

    def empty_lists(self, count: int, width: int) -> Edges:
        """Lists of at least `width` slots."""

    def add_edges(self, lists: Edges, sources: Array, edges: Edges, first_id: int = 0) -> None:
        """Add `edges[i]` to `lists[sources[i]]`, the list of node `first_id + sources[i]`.

        A list keeps its best edges, one per id, and none to its own node.
        """

    def nearest_in_leaves(
        self, points: QuantizedVectors, leaves: Sequence[Groups], k: int, width: int
    ) -> Edges:
        """New lists of each row's k nearest others in every leaf that it is in, as by `nearest`.

        A leaf has at most 1,024 rows, which all differ. Each batch of them is in order.
        A device may deal a leaf's rows round into `leaf_buckets(k)` buckets, and consider only a
        row's nearest in each. That is much less work, and other leaves find what it passes over.
        """

    def reverse_edges(self, forward: Edges, width: int, nodes: slice = ALL) -> Edges:
        """New lists that hold the best incoming edges of a range of nodes, turned round."""

    def prune(
        self, points: QuantizedVectors, lists: Edges, others: Edges, degree: int, alpha: float
    ) -> None:
        """RobustPrune each node's two lists together. `lists` gets the result, with priorities."""

    def renumber(self, lists: Edges, rows: Array, ids: Array) -> Edges:
        """`lists[rows]`, with each id i replaced by `ids[i]`, and still sorted."""

    def look_up(self, table: Array, numbers: Array) -> Array:
        """`table[numbers]`, both int32, where -1 is the last entry."""

    def reach(self, lists: Edges, seeds: Array, parents: Array) -> None:
        """Search breadth first from `seeds`, giving a parent to nodes that are UNREACHED."""

    def greedy_search(
        self,
        points: QuantizedVectors,
        graph: Array,
        rows: Array,
        seeds: Array,
        expanded: int,
        kept: int,
        weights: Array | None = None,
        patience: int = ENDLESS,
    ) -> Edges:
        """For each of `rows`, edges to the `kept` nearest that a best-first search meets.

        It starts from the row's own `seeds`, expands BEAM_WIDTH rows at a time, and ends once its
        best `expanded` are all expanded, or `patience` steps in a row leave a full list as it was.
        `graph` and `seeds` are int32, padded with -1. Weights are as in `nearest`.
        """

    def count_detours(self, graph: Array) -> Array:
        """For each edge of an int32 graph: how many earlier neighbours have one to the same end."""

    def beam_search(
        self,
        queries: Array,
        vectors: Array,
        graph: Array,
        entry: int,
        width: int,
        inner_product: bool,
        best: TopK,
        allowed: Array | None = None,
        absent: Array | None = None,
    ) -> None:
        """Best-first search of a uint32 graph that is padded with NO_ID.

        `absent` is an int64 row for each query, which it never visits unless that is the entry.
        """

    def beam_walk(
        self,
        queries: Array,
        vectors: Array,
        graph: Array,
        entries: Array,
        width: int,
        per_step: int,
        inner_product: bool,
        absent: Array | None = None,
    ) -> Walk:
        """The same search as an engine makes it: in float32 alone, from each query's int64 entry.

        A step expands the best `per_step` rows that are waiting, which are at most 32.
        """

    # Exact search. A cost is a squared distance, or minus the inner product.

    def exact_search(
        self, queries: Array, vectors: Array, ids: Array | int, inner_product: bool, best: TopK
    ) -> None:
        """Push every row of a block to every query's top-k. `ids` are int64, or the first id."""

    def scan_rows(
        self,
        lists: RowLists,
        queries: Array,
        probes: Array,
        metric: Metric,
        best: TopK,
        allowed: Array | None = None,
    ) -> None:
        """Push to each query's top-k the rows of the lists that it probes."""

    def rerank(
        self,
        queries: Array,
        vectors: Array,
        first_id: int,
        candidates: Array,
        inner_product: bool,
        best: TopK,
    ) -> None:
        """Push to each query's top-k those of its int64 candidates that are in this block."""

    # Quantization. Subspace s of a (codewords, dim) codebook is columns bounds[s]:bounds[s + 1].

    def pq_encode(
        self,
        vectors: Array,
        centroids: Array,
        labels: Array,
        codebook: Array,
        bounds: Array,
        eta: float = 1.0,
    ) -> Array:
        """Codes of `vectors - centroids[labels]`. Error along the row itself weighs `eta` times.

        It works at any scale. Values that are far beyond the codebook's are clipped first.
        """

    def pq_seeds(self, vectors: Array, bounds: Array, draws: Array) -> Array:
        """k-means++ seeds. In each subspace, word w is the first row with the most
        `draws[w, row]` times its squared gap to the nearest earlier word, which at first is 1."""

    def pq_sums(
        self, vectors: Array, codes: Array, bounds: Array, codewords: int
    ) -> tuple[Array, Array]:
        """Per codeword: the sum of its rows' columns, and its rows in each subspace."""

    def pq_biases(
        self, codes: Array, centroids: Array, labels: Array, codebook: Array, bounds: Array
    ) -> Array:
        """|c + r|^2 - |c|^2, for each entry's centroid c and decoded residual r."""

    def sq_encode(self, vectors: Array, origins: Array, labels: Array, scales: Array) -> Array:
        """`(vectors - origins[labels]) / scales`, rounded and clipped to uint8."""

    def soar(
        self, vectors: Array, centroids: Array, labels: Array, candidates: Array, strength: float
    ) -> Array:
        """Each row's second leaf by the SOAR loss; its first leaf where no candidate is better."""

    def to_bfloat16(self, vectors: Array, threshold: float) -> Array:
        """The uint16 bits of float32 rows, with noise shaping unless the threshold is NaN."""

    def interleave_codes(self, codes: Array) -> Array | None:
        """Codes of 16 codewords in the layout that this device scans quickest, if it has one."""

    def scan_lists(
        self,
        lists: CodeLists,
        adc: AdcTable,
        queries: Array,
        probes: TopK,
        best: TopK,
        allowed: Array | None = None,
    ) -> None:
        """Push each probed entry at the cost of its centroid plus its decoded residual.

        `probes` has the centroids' own costs. An entry is skipped if its primary is probed too.
        No other id may be there twice, or in `best` already.
        """

    # Rotations, and RaBitQ, whose layouts are in `rabitq.py`.

    def multiply(self, rows: Array, columns: Array) -> Array:
        """`rows @ columns.T`, in float32. Unlike BLAS, it is the same on any number of threads."""

    def rotate(
        self, vectors: Array, origins: Array, labels: Array, signs: Array, inverse: bool = False
    ) -> Array:
        """`vectors - origins[labels]`, in float32, turned by a round for each row of `signs`.

        A round multiplies by its signs. It then takes the Walsh-Hadamard transform of the most
        columns that are a power of two: the first in an even round, and the last in an odd one.
        If that leaves any out, it also takes sums and differences of the row's two halves.
        """

    def rabitq_encode(self, residuals: Array, bits: int) -> tuple[Array, Array]:
        """Codes, and float32 factors. A scale makes a row's product with its code its square."""

    def scan_rabitq(
        self,
        lists: RabitqLists,
        centroids: Array,
        queries: Array,
        probes: TopK,
        least: float,
        best: TopK,
        allowed: Array | None = None,
    ) -> None:
        """Push each probed entry, at a cost of at least `least`."""
