"""The plans of an IVF kind: train on a sample, encode a run for each shard, and merge the runs."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import partial
from itertools import tee
from typing import Any, TypeVar

import numpy as np

from ...kernels import Kernels, active_kernels
from ...kernels.arrays import Array, Host
from ...runtime.budget import Budget
from ...runtime.plan import Plan, Stage
from ...stages.checks import list_checks
from ...stages.copy import copy_model, end_to_end
from ...stages.edit import Edit
from ...stages.first_pass import first_pass, load_sample, loading_sample
from ...stages.job import Job
from ...stages.kmeans import Centroids, assigner, centroids_cost, kmeans_stages, reuse_centroids
from ...stages.list_sums import ListSums
from ...stages.lists import ListMerge
from ...stages.metrics import as_compared, stream_compared
from ...stages.nearest import rows_by_label
from ...stages.shuffle import sending
from ...stages.work import assigning, copying, exact_search
from ...storage.blocks import Blocks, most_block_rows
from ...storage.columns import INTEGER_IDS, LIST_IDS, Column, id_columns
from ...storage.costs import Cost, reads, writes
from ...storage.index import StoredIndex
from ...storage.lists import Lists
from ...storage.sources import Source
from ...storage.stage_cache import prepared
from ..kind import Notices, SearchContext, SearchCosts, Values
from ..probing import ProbingKind, list_counts, skew_remarks, usual_probes
from .codec import Codec
from .params import IvfParams, IvfSearch
from .search import IvfSearcher, fitting_rows

P = TypeVar("P", bound=IvfParams)
S = TypeVar("S", bound=IvfSearch)
_ROWS_PER_CENTROID = 256  # more add nothing to training
_SMALL_SAMPLE = 2**23  # values: this many fit in any budget


class Ivf(ProbingKind[P, S]):
    codec: type[Codec]
    model: tuple[str, ...] = ("centres",)
    lists_param = "n_lists"

    @abstractmethod
    def code_shape(self, params: P, source: Source) -> tuple[int, Any]:
        """The width and dtype of a stored code."""

    def training_rows(self, params: P) -> int:
        """The most rows that the codec trains on."""
        return 0

    def training(self, params: P, job: Job, rows: int) -> Plan:
        """Trains and stores the codec's part of the model."""
        return []

    def encoding_cost(self, params: P, job: Job) -> Cost:
        return copying(job.rows * job.dim * job.value_bytes)

    def resolve_defaults(self, params: P, source: Source, notices: Notices) -> P:
        if params.conservative_memory_allocation:
            notices.append("conservative_memory_allocation has no effect: lists have no spare room")
        lists = self.resolved_lists(params, source.rows)
        if lists != params.n_lists:
            notices.append(f"n_lists shrinks to {lists}, for {source.rows:,} rows")
        return params.model_copy(update={"n_lists": lists})

    def shard_rows(self, params: P, source: Source, budget: Budget, quantized: bool) -> int:
        """No task holds more than a shard, and the sample is no larger than one."""
        working = 8 * 4 * source.dim * min(source.rows, most_block_rows(source.dim))
        fitting = max(budget.usable - working, budget.usable // 4) // (16 * source.dim + 128)
        return max(256, fitting)

    def shard_count(self, job: Job) -> int:
        return len(_shards(job))

    def columns(self, params: P, source: Source) -> dict[str, Column]:
        """They are sorted by list, and the merge of the runs chooses their chunks."""
        return {
            "list_rows": Column(1, np.int64, deferred=True),
            "list_codes": Column(*self.code_shape(params, source), deferred=True),
        }

    def id_columns(self, form: str | None) -> dict[str, Column]:
        return id_columns(form, in_lists=True)

    def model_bytes(self, params: P, source: Source) -> int:
        return 4 * params.n_lists * source.dim

    def plan(self, params: P, job: Job) -> Plan:
        most, lists = min(job.rows, max(job.shard_rows, _SMALL_SAMPLE // job.dim)), params.n_lists
        share = int(params.kmeans_trainset_fraction * job.rows)
        for_centroids = max(lists, min(most, share, _ROWS_PER_CENTROID * lists))
        for_codes = min(most, self.training_rows(params))
        remedy = "lower kmeans_trainset_fraction"
        sampled, training = max(for_centroids, for_codes), self.training(params, job, for_codes)
        kmeans = kmeans_stages(job, lists, for_centroids, params.kmeans_n_iters, remedy)
        cost = centroids_cost(job, lists, 1) + writes(4 * lists * job.dim, 2)
        storing = Stage.on_host(
            "store centroids", partial(_store_centroids, job), 1, 12 * lists * job.dim, cost=cost
        )
        stored_once_moved = params.moves_centroids and params.add_data_on_build
        return [
            first_pass(job, sampled, store=False),
            *loading_sample(kmeans, job, sampled, last=not for_codes),
            *([] if stored_once_moved else [storing]),
            *(loading_sample(training, job, sampled, last=True) if for_codes else training),
            *(self._adding(params, job) if params.add_data_on_build else []),
        ]

    def extension(self, params: P, job: Job) -> Plan:
        return [*reuse_centroids(job, "centres"), *self._adding(params, job)]

    def renewal(self, params: P, job: Job, edit: Edit) -> Plan:
        """The entries that stay are runs too, and keep their lists and their codes."""
        codes, new = self.columns(params, job.source)["list_codes"], edit.extending(job)
        if not new.rows:
            return ListMerge(job, params.n_lists, codes, edit=edit).of_sent_runs()
        merge = ListMerge(job, params.n_lists, codes, len(_shards(new)), edit)
        return [*reuse_centroids(new, "centres"), *self._encoding(params, new, merge)]

    def merge_by_copy(self, params: P, job: Job, indexes: Sequence[StoredIndex]) -> Plan:
        codes = self.columns(params, job.source)["list_codes"]
        return [
            *copy_model(job, indexes[0].arrays, self.model),
            *ListMerge(job, params.n_lists, codes).of_stored_runs(end_to_end(indexes)),
        ]

    def entry_blocks(self, index: StoredIndex) -> Blocks:
        return Blocks(index.manifest.rows, index.segments["list_codes"][0].chunk_rows)

    def entries(self, index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
        lists = Lists.stored(index.arrays)
        read = lists.read(["list_rows", "list_codes"], start, stop)
        codec = self.codec(active_kernels(), index.manifest.params, index.arrays.read)
        return read["list_rows"][:, 0], codec.decode(read["list_codes"], lists.labels(start, stop))

    def remarks(self, statistics: dict[str, Any]) -> Notices:
        balance = statistics.get("list_skew", 1), statistics.get("empty_lists", 0)
        return super().remarks(statistics) + skew_remarks("lists", *balance)

    def searcher(self, context: SearchContext) -> IvfSearcher[S]:
        return IvfSearcher(context, self.codec, self.lossless)

    def search_costs(self, index: StoredIndex, queries: int, budget: Budget) -> SearchCosts:
        params, codes = self.params(**index.manifest.params), index.segments["list_codes"][0]
        rows, dim, lists = index.manifest.rows, index.manifest.dim, params.n_lists
        probed = queries * usual_probes(lists) / lists  # the times that a list is
        preparing, scanning = self.scanning_costs(params, rows, rows * probed, dim)
        entries = index.arrays.reading_cost("list_rows", "list_codes") + preparing
        model, scanning = reads(4 * lists * dim, 3), scanning + exact_search(lists, queries, dim)
        if rows <= fitting_rows(index, self.codec, self.lossless, budget):
            return SearchCosts(model + entries, scanning)
        share = -math.expm1(-probed * (1 + codes.chunk_rows * lists / rows))  # by whole chunks
        return SearchCosts(model, share * entries + scanning)

    def scanning_costs(self, params: P, rows: int, scanned: float, dim: int) -> tuple[Cost, Cost]:
        """Of making some entries ready, and of comparing one with a query so many times."""
        return copying(16 * rows), copying(scanned * dim / 2)

    def tuning_grid(self, source: Source) -> list[Values]:
        return [{"n_lists": count} for count in list_counts(source.rows)]

    def checks(self, index: StoredIndex, memory_bytes: int) -> Plan:
        return [*list_checks(index, memory_bytes), *super().checks(index, memory_bytes)]

    def histograms(self, index: StoredIndex) -> dict[str, Host]:
        return {"Lists, by their size": np.bincount(np.diff(Lists.stored(index.arrays).offsets))}

    def _adding(self, params: P, job: Job) -> Plan:
        """Encodes each shard as a sorted run, and then merges the runs."""
        codes = self.columns(params, job.source)["list_codes"]
        return self._encoding(params, job, ListMerge(job, params.n_lists, codes, len(_shards(job))))

    def _encoding(self, params: P, job: Job, merge: ListMerge) -> Plan:
        shards, codes, edit = _shards(job), merge.codes, merge.edit
        per_row = job.dim * job.source.dtype.itemsize + 2 * codes.row_bytes + 48
        lists, centroids = params.n_lists, params.n_lists * job.dim * 24
        working = (2 if self.lossless else 4) * job.block_bytes + job.source.chunk_bytes
        peak = min(shards.size, job.rows) * per_row + working + centroids
        peak, sums = peak + (edit.moves_bytes if edit else 0), ListSums(job, lists, len(shards))
        cost = job.source_cost + centroids_cost(job, lists, len(shards))
        cost += assigning(job.rows, lists, job.dim) + self.encoding_cost(params, job)
        cost += copying(job.rows * (codes.row_bytes + 16))
        cost += reads(8 * job.rows, len(job.blocks)) * (job.ids == "int64")
        encode = partial(_send_run, self.codec, params, job, merge, sums)
        encoding = sending(Stage("encode", encode, len(shards), peak, cost=cost), merge.shuffle)
        if not params.moves_centroids:
            return [encoding, *merge.of_sent_runs()]
        cost = centroids_cost(job, lists, 1) + sums.loading_cost + writes(4 * lists * job.dim, 2)
        move = partial(_move_centroids, job, sums)
        moving = Stage.on_host("move centroids", move, 1, 2 * centroids, cost=cost)
        return [sending(encoding, sums.shuffle), *sums.stages(), moving, *merge.of_sent_runs()]


def residuals_cost(job: Job, rows: int, lists: int) -> Cost:
    """Of `sample_residuals`, apart from loading the sample."""
    assigned = centroids_cost(job, lists, 1) + assigning(rows, lists, job.dim)
    return assigned + copying(16 * rows * job.dim)


def sample_residuals(kernels: Kernels, job: Job, rows: int) -> tuple[Array, Array, Array | None]:
    """What a codec trains on: shuffled rows less their centroids, and their labels.

    Under inner product it also needs the rows, to tell which of them matter.
    """
    centroids, coarse = job.load(Centroids)
    vectors = as_compared(kernels, load_sample(job, rows)[1], job.metric)
    labels = coarse.nearest(kernels, vectors, kernels.put(centroids)).reshape(-1)
    residuals = kernels.put(centroids)[labels]
    kernels.xp.subtract(vectors, residuals, out=residuals)
    return residuals, labels, vectors if job.metric == "ip" else None


def _shards(job: Job) -> Blocks:
    return job.blocks.spans(min(job.shard_rows, job.encoding_spans.size))


def _store_centroids(job: Job, _: int) -> None:
    job.arrays.put("centres", job.load(Centroids).values)


def _send_run(
    codec_type: type[Codec],
    params: IvfParams,
    job: Job,
    merge: ListMerge,
    totals: ListSums,
    shard: int,
) -> None:
    kernels, centroids, (start, stop) = active_kernels(), assigner(job), _shards(job)[shard]
    xp, lists = kernels.xp, params.n_lists

    def model(name: str) -> Host:
        return job.load(Centroids).values if name == "centres" else job.model(name)

    codec = prepared("codec", partial(codec_type, kernels, params.model_dump(), model))
    blocks, same = tee(job.source.read_each(job.blocks.cover(start, stop)))
    labels, codes, sums, summed = [], [], 0, 0
    for rows, vectors in zip(blocks, stream_compared(kernels, same, job.metric), strict=True):
        labels.append(found := centroids.nearest(vectors).reshape(-1))
        codes.append(codec.encode(rows, vectors, found))
        if params.moves_centroids:
            more, counts = centroids.coarse.sums(kernels, vectors, found, lists)
            sums, summed = sums + more, summed + counts
    order, starts, stops = rows_by_label(kernels, xp.concatenate(labels), lists)
    numbers, sizes = kernels.get(order), stops - starts
    run = {
        "list_rows": numbers[:, None] + np.int64(start),
        "list_codes": codec.in_order(codes, order),
    }
    if edit := merge.edit:
        run["list_rows"] = edit.moves().arrivals[run["list_rows"]]
    if job.ids == "int64":
        read = edit.new_ids.read if edit else partial(job.arrays.read, INTEGER_IDS)
        run[LIST_IDS] = read(start, stop)[numbers]
    merge.send(shard, sizes, run)
    if params.moves_centroids:
        totals.send(shard, kernels.get(sums), kernels.get(summed), sizes)


def _move_centroids(job: Job, list_sums: ListSums, _: int) -> None:
    """Moves each centroid to the mean of its list's old and new rows, without the outliers."""
    centroids, totals = job.load(Centroids).values, list_sums.load()
    sums, added = totals["sums"], totals["summed"][:, None]
    held = np.diff(Lists.stored(job.base.arrays).offsets)[:, None] if job.base else 0 * added
    means = (held * centroids.astype(np.float64) + sums) / np.maximum(held + added, 1)
    job.arrays.put("centres", np.where(added > 0, means, centroids).astype(np.float32))
