"""Exact costs of one pair, and a query's running results."""

from __future__ import annotations

import numpy as np

from ...arrays import Host
from ..jit import helper

EVERY_ID = np.empty(0, np.uint32)  # as a bitset


@helper
def permits(allowed: Host, id_: int) -> bool:
    return len(allowed) == 0 or (allowed[id_ >> 5] >> (id_ & 31)) & 1 != 0


@helper
def exact_cost(query: Host, row: Host, inner_product: bool) -> float:
    total = 0.0
    if inner_product:
        for j in range(len(query)):
            total -= np.float64(query[j]) * np.float64(row[j])
    else:
        for j in range(len(query)):
            total += (np.float64(query[j]) - np.float64(row[j])) ** 2
    return total


@helper
def _precedes(cost: float, id_: int, other_cost: float, other_id: int) -> bool:
    return cost < other_cost or (cost == other_cost and id_ < other_id)


@helper
def push(costs: Host, ids: Host, cost: float, id_: int) -> None:
    """Insert into sorted results, if it belongs there. An id keeps only its lowest cost."""
    slot = len(ids) - 1
    if not _precedes(cost, id_, costs[slot], ids[slot]):
        return
    for held in range(len(ids)):  # it takes the room of its own id, or else the first that is free
        slot = min(slot, held if (ids[held] == id_) | (ids[held] == -1) else len(ids))
    if not _precedes(cost, id_, costs[slot], ids[slot]):
        return
    while slot > 0 and _precedes(cost, id_, costs[slot - 1], ids[slot - 1]):
        costs[slot], ids[slot] = costs[slot - 1], ids[slot - 1]
        slot -= 1
    costs[slot], ids[slot] = cost, id_


@helper
def flip(costs: Host, ids: Host) -> None:
    """Makes a heap of sorted results, with the worst at its top."""
    for i in range(len(ids) // 2):
        costs[i], costs[~i], ids[i], ids[~i] = costs[~i], costs[i], ids[~i], ids[i]


@helper
def replace_worst(costs: Host, ids: Host, size: int, cost: float, id_: int) -> None:
    """In a heap of `size` results, if it is better. For a large k, this is quicker than `push`."""
    if not _precedes(cost, id_, costs[0], ids[0]):
        return
    slot, child = 0, 1
    while child < size:
        right = min(child + 1, size - 1)
        tied = (costs[child] == costs[right]) & (ids[child] < ids[right])
        child += (costs[child] < costs[right]) | tied
        if not _precedes(cost, id_, costs[child], ids[child]):
            break
        costs[slot], ids[slot] = costs[child], ids[child]
        slot, child = child, 2 * child + 1
    costs[slot], ids[slot] = cost, id_


@helper
def sort_heap(costs: Host, ids: Host) -> None:
    for last in range(len(ids) - 1, 0, -1):
        worst, its_id = costs[0], ids[0]
        replace_worst(costs, ids, last, costs[last], ids[last])
        costs[last], ids[last] = worst, its_id
