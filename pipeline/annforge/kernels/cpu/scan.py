"""Scoring the product-quantized entries of the lists that each query probes."""

from __future__ import annotations

import numpy as np

from ..arrays import Best, CodeLists, Host
from .best import offer
from .jit import kernel
from .threads import in_parallel


def pq_biases(codes: Host, centres: Host, labels: Host, codebook: Host, bounds: Host) -> Host:
    out = np.empty(len(codes), np.float32)

    def work(a: int, b: int) -> None:
        _biases(codes[a:b], centres, labels[a:b], codebook, bounds, out[a:b])

    in_parallel(work, len(codes), 4096)
    return out


@kernel
def _biases(
    codes: Host, centres: Host, labels: Host, codebook: Host, bounds: Host, out: Host
) -> None:
    for i in range(len(codes)):
        centre, total = centres[labels[i]], np.float32(0)
        for s in range(codes.shape[1]):
            word = codebook[codes[i, s]]
            for j in range(bounds[s], bounds[s + 1]):
                total += word[j] * (word[j] + centre[j] + centre[j])
        out[i] = total


def scan_lists(lists: CodeLists, tables: Host, probes: Host, probe_costs: Host, best: Best) -> None:
    def work(a: int, b: int) -> None:
        probed_by = np.full(len(lists.offsets), -1)  # the spare last one answers for home -1
        mine = best.costs[a:b], best.ids[a:b]
        _scan(lists, tables[a:b], probes[a:b], probe_costs[a:b], probed_by, *mine)

    in_parallel(work, len(probes), 4)


@kernel
def _scan(
    lists: CodeLists,
    tables: Host,
    probes: Host,
    probe_costs: Host,
    probed_by: Host,
    costs: Host,
    ids: Host,
) -> None:
    for q in range(len(probes)):
        table = tables[q]
        for probe in probes[q]:
            probed_by[probe] = q
        for p in range(probes.shape[1]):
            for entry in range(lists.offsets[probes[q, p]], lists.offsets[probes[q, p] + 1]):
                if probed_by[lists.homes[entry]] != q:
                    code, total = lists.codes[entry], lists.biases[entry]
                    for s in range(len(code)):
                        total += table[s, code[s]]
                    offer(costs[q], ids[q], probe_costs[q, p] + total, lists.ids[entry])
