"""Scoring the entries of the lists that each query probes."""

from __future__ import annotations

from ..arrays import Array, Best, CodeLists
from .launch import SHARED_BYTES, launch


def scan_lists(
    lists: CodeLists, tables: Array, probes: Array, probe_costs: Array, best: Best
) -> None:
    queries, subspaces, codewords = tables.shape
    table_bytes = 4 * subspaces * codewords
    staged = table_bytes <= SHARED_BYTES
    launch(
        "scan_lists", queries, *lists, tables, subspaces, codewords, staged, probes, probe_costs,
        probes.shape[1], *best, best.ids.shape[1], shared=table_bytes * staged,
    )  # fmt: skip
