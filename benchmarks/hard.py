"""Small sets on which an engine's rounding, or its choice of lists, can cost recall."""

import numpy as np

SETS = "ordinary", "outliers", "huge dimensions", "tight clusters", "offset", "unlike queries"


def rows_and_queries(name, rows, dim=64, queries=1000, seed=0):
    rng, count = np.random.default_rng(seed), rows + queries
    centres, basis = 1.5 * rng.normal(size=(30, 12)), rng.normal(size=(12, dim)) / 12**0.5
    spread = 0.02 if name == "tight clusters" else 1
    values = (centres[rng.integers(30, size=count)] + spread * rng.normal(size=(count, 12))) @ basis
    values += 0.05 * spread * rng.normal(size=values.shape)
    if name == "outliers":
        values[rng.choice(rows, 8, replace=False)] *= 1000
    if name == "huge dimensions":
        values[:, :3] *= 100
    if name == "offset":
        values += 1000
    if name == "unlike queries":
        values[rows:] = 2 * rng.normal(size=(queries, dim)) + 1
    return np.split(values.astype(np.float32), [rows])
