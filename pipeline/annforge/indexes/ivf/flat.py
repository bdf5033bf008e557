"""`ivf-flat`: lists of the rows themselves."""

from __future__ import annotations

from typing import Any

import numpy as np
from pydantic import Field

from ...kernels.arrays import Array, Host, RowLists, put_rows
from ...stages.metrics import as_compared, metric_of
from ...storage.sources import Source
from ..kind import AnyMetricParams, AnyMetricSearch
from ..probing import Scan
from .codec import Codec
from .kind import Ivf
from .params import IvfParams, IvfSearch


class IvfFlatParams(AnyMetricParams, IvfParams):
    kind = "ivf-flat"

    adaptive_centers: bool = Field(
        False, description="Move each centroid to its list's mean whenever rows are added."
    )

    @property
    def moves_centroids(self) -> bool:
        return self.adaptive_centers


class IvfFlatSearch(AnyMetricSearch, IvfSearch):
    pass


class WholeRows(Codec):
    def encode(self, rows: Host, vectors: Array, labels: Array) -> Host:
        return rows

    def in_order(self, blocks: list[Host], order: Array) -> Host:
        """On the host, where the rows still are."""
        places, at = np.empty(len(order), np.int64), 0
        places[self._kernels.get(order)] = np.arange(len(order))
        out = np.empty((len(order), blocks[0].shape[1]), blocks[0].dtype)
        for block in blocks:
            put_rows(out, places[at : at + len(block)], block)
            at += len(block)
        return out

    def decode(self, codes: Host, labels: Host) -> Host:
        return codes

    def load(self, offsets: Array, ids: Array, codes: Host, labels: Host) -> RowLists:
        return RowLists(offsets, ids, as_compared(self._kernels, codes, self._params["metric"]))

    def scan(self, lists: RowLists, scan: Scan, settings: IvfFlatSearch) -> None:
        metric = metric_of(self._params, settings.metric_udf)
        queries, probes, best, allowed = scan
        self._kernels.scan_rows(lists, queries, probes.ids, metric, best, allowed)


class IvfFlat(Ivf[IvfFlatParams, IvfFlatSearch]):
    params, search_params, codec = IvfFlatParams, IvfFlatSearch, WholeRows

    def code_shape(self, params: IvfFlatParams, source: Source) -> tuple[int, Any]:
        return source.dim, source.dtype


KIND = IvfFlat()
