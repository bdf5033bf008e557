"""A census of the rows' lengths, taken in the first pass, to tell the user of odd ones."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Host
from .job import Job
from .outliers import FAR

_NAMED = 5
_NO_ROW_IS_SHORT_BY_CHANCE = 16  # dimensions
_ZERO = -400  # below the exponent of any other row's square
_TINY = 1e-17  # differences between such rows have squares that float32 hardly holds


class Band(NamedTuple):
    """The rows whose squared lengths have one binary exponent. A census is a list of these."""

    exponent: int
    rows: int
    firsts: list[int]
    longest: float


def census(squares: Host, start: int) -> list[Band]:
    exponents = np.where(squares > 0, np.frexp(squares)[1], _ZERO)
    bands = []
    for exponent in (np.flatnonzero(np.bincount(exponents - _ZERO)) + _ZERO).tolist():
        rows = np.flatnonzero(exponents == exponent)
        longest = float(np.sqrt(squares[rows].max()))
        bands.append(Band(exponent, len(rows), (start + rows[:_NAMED]).tolist(), longest))
    return bands


def joined(censuses: Iterable[list[Band]]) -> list[Band]:
    """From the longest rows to the shortest."""
    bands: dict[int, Band] = {}
    for exponent, rows, firsts, longest in (band for each in censuses for band in each):
        held = bands.get(exponent, Band(exponent, 0, [], 0))
        firsts = (held.firsts + firsts)[:_NAMED]
        bands[exponent] = Band(exponent, held.rows + rows, firsts, max(held.longest, longest))
    return sorted(bands.values(), reverse=True)


def length_statistics(job: Job, censuses: list[list[Band]]) -> dict[str, Any]:
    """Rows that extend an index are measured against those that it was built from."""
    bands = joined(censuses)
    found: dict[str, Any] = {"longest_norm": bands[0].longest}
    inherited = job.base.manifest.statistics.get("typical_norm") if job.base else None
    middle = round(2 * np.log2(inherited)) if inherited else _median_exponent(bands)
    if middle is None:
        return found
    found["typical_norm"] = float(f"{2 ** (middle / 2):.2g}")
    reach = 2 * np.log2(FAR)
    lowest = middle - reach if job.dim >= _NO_ROW_IS_SHORT_BY_CHANCE else _ZERO
    if odd := [band for band in bands if not lowest <= band.exponent <= middle + reach]:
        rows = [row for band in odd for row in band.firsts][:_NAMED]
        found["outliers"] = sum(band.rows for band in odd)
        found["outliers_include"] = [job.source.where(row) for row in rows]
    return found


def _median_exponent(bands: list[Band]) -> int | None:
    totals = np.cumsum([band.rows for band in bands if band.exponent != _ZERO])
    return bands[totals.searchsorted(totals[-1] / 2)].exponent if len(totals) else None


def length_remarks(statistics: dict[str, Any]) -> list[str]:
    remarks = []
    if count := statistics.get("outliers"):
        remarks.append(
            f"{count:,} {'row is an outlier' if count == 1 else 'rows are outliers'}, over {FAR} "
            f"times longer or shorter than most: {'; '.join(statistics['outliers_include'])}"
            f"{'; and more' if count > _NAMED else ''}. Remove any that are placeholders"
        )
    if (typical := statistics.get("typical_norm", 1)) < _TINY:
        remarks.append(
            f"rows are about {typical:g} long, so their squared distances and products underflow "
            "float32, in which results are given and other engines search; scale the vectors up"
        )
    return remarks
