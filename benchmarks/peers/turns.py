"""Fair timing of several indexes, for the search scripts."""

import time

import numpy as np

_QUERIES_AT_A_TIME = 100


def search_in_turns(search, indexes, queries, efforts, repeats):
    """ids, distances and seconds, by [index, effort], from `search(index, queries, effort)`.

    Indexes take turns every few queries, so that a slow spell of the machine falls on them alike.
    Each few count with their least time.
    """
    parts = np.array_split(queries, -(-len(queries) // _QUERIES_AT_A_TIME))
    seconds, found = np.full((len(indexes), len(efforts), len(parts)), np.inf), {}
    for _, e, p, i in np.ndindex(repeats, len(efforts), len(parts), len(indexes)):
        began = time.perf_counter()
        found[i, e, p] = search(indexes[i], parts[p], efforts[e])
        seconds[i, e, p] = min(seconds[i, e, p], time.perf_counter() - began)
    ids, distances = (
        np.concatenate([tuple(found[at])[side] for at in sorted(found)]) for side in (0, 1)
    )
    shape = *seconds.shape[:2], len(queries), -1
    return {
        "ids": ids.astype(np.int64).reshape(shape),
        "distances": distances.reshape(shape),
        "seconds": seconds.sum(axis=2),
    }
