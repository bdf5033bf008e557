"""`scann`: balanced leaves with AVQ centroids, a SOAR second leaf, and residual PQ codes."""

from __future__ import annotations

import operator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...kernels import active_kernels
from ...kernels.arrays import Host
from ...runtime.budget import Budget
from ...runtime.plan import Plan, Stage
from ...stages.edit import Edit
from ...stages.first_pass import first_pass, loading_sample
from ...stages.job import Job
from ...stages.kmeans import kmeans_stages, reuse_centroids
from ...stages.pq import decoded
from ...storage.columns import Column
from ...storage.index import Manifest, StoredIndex
from ...storage.sources import Source
from ..kind import Notices, SearchContext, SearchCosts, Searcher, Values
from ..probing import ProbingKind, list_counts, skew_remarks, subspace_widths
from .encode import encode_stage, encode_stages, from_bfloat16, sample_rows
from .params import ScannParams, ScannSearch, resolve_defaults
from .partition import Leaves
from .search import ScannSearcher, search_costs

__all__ = ["KIND", "ScannParams"]


class Scann(ProbingKind[ScannParams, ScannSearch]):
    params, search_params = ScannParams, ScannSearch
    late_kernels = "pq_encode", "pq_seeds", "pq_sums"
    totals = ProbingKind.totals | {"rows_in_two_leaves": operator.add}
    lossless, model = False, ("centres", "trained_centres", "codebook", "plain_codebook")
    lists_param = "n_leaves"

    def resolve_defaults(
        self, params: ScannParams, source: Source, notices: Notices
    ) -> ScannParams:
        return resolve_defaults(params, self.resolved_lists(params, source.rows), source, notices)

    def columns(self, params: ScannParams, source: Source) -> dict[str, Column]:
        """If bfloat16 proves too coarse, the build adds the vectors themselves."""
        codes = Column(source.dim // params.pq_dim, np.uint8)
        columns = {"leaves": Column(2, np.int32), "codes": codes, "soar_codes": codes}
        if params.metric == "l2":
            columns["plain_codes"] = codes
        if params.reordering_bf16:
            columns["bfloat16"] = Column(source.dim, np.uint16)
        return columns

    def plan(self, params: ScannParams, job: Job) -> Plan:
        training = min(job.rows, params.kmeans_n_rows_train)
        sampled, remedy = sample_rows(params, job), "lower kmeans_n_rows_train"
        kmeans = kmeans_stages(job, params.n_leaves, training, params.kmeans_n_iters, remedy)
        return [
            first_pass(job, sampled, store=False),
            *loading_sample(kmeans, job, sampled, last=False),
            *Leaves(params, job).stages(),
            *loading_sample(encode_stages(params, job), job, sampled, last=True),
        ]

    def shard_count(self, job: Job) -> int:
        return len(job.encoding_spans)

    def extension(self, params: ScannParams, job: Job) -> Plan:
        return [*reuse_centroids(job, "trained_centres"), encode_stage(params, job)]

    def renewal(self, params: ScannParams, job: Job, edit: Edit) -> Plan:
        """The new rows are encoded into scratch, and every column is then woven from both."""
        new = edit.extending(job)
        new = replace(new, arrays=replace(new.arrays, folder=job.scratch.folder / "encoded"))
        names = [*self.columns(params, job.source), *{"vectors"} & edit.old.segments.keys()]
        room = Stage.on_host("make room", partial(self._make_room, params, new), 1, 0)
        weaving = Stage.on_host(
            "weave columns",
            partial(_weave, job, new, edit, names),
            len(job.spans),
            6 * job.block_bytes,
            summarize=lambda spilled: {"rows_in_two_leaves": sum(spilled)},
        )
        return [room, *self.extension(params, new), weaving] if new.rows else [weaving]

    def _make_room(self, params: ScannParams, new: Job, _: int) -> None:
        new.arrays.folder.mkdir(exist_ok=True)
        self.create_columns(params, new, None)

    def entries(self, index: StoredIndex, start: int, stop: int) -> tuple[Host, Host]:
        kernels, arrays, rows = active_kernels(), index.arrays, np.arange(start, stop)
        if "bfloat16" in arrays:
            return rows, from_bfloat16(arrays.read("bfloat16", start, stop))
        codes, codebook = arrays.read("codes", start, stop), arrays.read("codebook")
        residuals = kernels.get(decoded(kernels, kernels.put(codes), kernels.put(codebook)))
        return rows, residuals + arrays.read("centres")[arrays.read("leaves", start, stop)[:, 0]]

    def usual_statistics(self, params: ScannParams, rows: int) -> dict[str, Any]:
        return {"reordering": "bfloat16" if params.reordering_bf16 else None}

    def remarks(self, statistics: dict[str, Any]) -> Notices:
        remarks = super().remarks(statistics)
        remarks += skew_remarks("leaves", statistics["leaf_skew"], statistics["empty_leaves"])
        if statistics["reordering"] == "float32":
            remarks.append("bfloat16 is too coarse for this data, so re-ranking uses full vectors")
        return remarks

    def searcher(self, context: SearchContext) -> Searcher[ScannSearch]:
        return ScannSearcher(context)

    def search_costs(self, index: StoredIndex, queries: int, budget: Budget) -> SearchCosts:
        return search_costs(index, queries, budget)

    def recall_remedy(self, manifest: Manifest) -> str:
        if manifest.statistics["reordering"]:
            return "lower pq_dim, or raise evaluate.refine"
        return "set reordering_bf16, or lower pq_dim"

    def tuning_grid(self, source: Source) -> list[Values]:
        leaves = min(list_counts(source.rows)[0], 50_000)
        return [
            {"n_leaves": leaves, "pq_bits": 4, "pq_dim": width, "reordering_bf16": reorders}
            for reorders in (True, False)
            for width in subspace_widths(source.dim)[:3]
        ]

    def serving_grid(self, source: Source) -> list[list[Values]]:
        grid = self.tuning_grid(source)
        plain = [each for each in grid if not each["reordering_bf16"]]
        return [*([each] for each in grid[:2] if each not in plain), plain]

    def refine_steps(self, values: Values) -> list[Values]:
        return [{}] if values["reordering_bf16"] else super().refine_steps(values)

    def histograms(self, index: StoredIndex) -> dict[str, Host]:
        count, blocks = index.manifest.params["n_leaves"], index.arrays.stream("leaves")
        sizes = sum(np.bincount(leaves[:, 0], minlength=count) for leaves in blocks)
        return {"Leaves, by their size": np.bincount(sizes)}


def _weave(job: Job, new: Job, edit: Edit, names: list[str], span: int) -> int:
    in_two_leaves = 0
    for start, stop in job.blocks.cover(*job.spans[span]):
        for name in names:
            sides = partial(edit.old.arrays.read, name), partial(new.arrays.read, name)
            job.arrays.fill(name, start, values := edit.woven(*sides, start, stop))
            in_two_leaves += int((values[:, 1] >= 0).sum()) if name == "leaves" else 0
    return in_two_leaves


KIND = Scann()
