"""How an IVF kind encodes a row, and scans what it has encoded."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeAlias

from ...kernels import Kernels
from ...kernels.arrays import Array, Host
from ..probing import Scan

ReadModel: TypeAlias = Callable[[str], Host]  # gives an array of the model, by its name


class Codec(ABC):
    """Made from an index's model, which it keeps on the device. `labels` name rows' lists."""

    def __init__(self, kernels: Kernels, params: Mapping[str, Any], model: ReadModel) -> None:
        self._kernels, self._params = kernels, params
        self._centroids = kernels.put(model("centres"))

    @abstractmethod
    def encode(self, rows: Host, vectors: Array, labels: Array) -> Array:
        """`vectors` are the same rows on the device, as the metric compares them."""

    def in_order(self, blocks: list[Array], order: Array) -> Host:
        """Some results of `encode`, laid end to end, reordered, and as they are stored.

        The list is emptied, so that no more than two copies are held.
        """
        codes = self._kernels.xp.concatenate(blocks)
        blocks.clear()
        return self._kernels.get(codes.take(order, axis=0))

    @abstractmethod
    def decode(self, codes: Host, labels: Host) -> Host: ...

    @abstractmethod
    def load(self, offsets: Array, ids: Array, codes: Host, labels: Host) -> Any:
        """Puts some entries, which are sorted by list, in the form that `scan` takes."""

    @abstractmethod
    def scan(self, lists: Any, scan: Scan, settings: Any) -> None: ...

    @staticmethod
    def loaded_bytes(params: Mapping[str, Any], dim: int) -> int:
        """What `load` needs for an entry, beyond a few times its code."""
        return 0
