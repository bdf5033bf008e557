"""A histogram of the rows' lengths, taken in the first pass, to tell the user of outliers."""

from __future__ import annotations

from collections.abc import Iterable
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from ..kernels.arrays import Host
from .job import Job
from .outliers import FAR

_NAMED = 5
_NO_ROW_IS_SHORT_BY_CHANCE = 16  # dimensions
_ZERO = -400  # below the exponent of any other row's square
_TINY = 1e-17  # differences between such rows have squares that float32 hardly holds


class LengthBin(NamedTuple):
    """The rows whose squared lengths have one binary exponent. A histogram is a list of these."""

    exponent: int
    rows: int
    first_rows: list[int]  # a few, to name in a notice
    longest: float


def length_histogram(squares: Host, start: int) -> list[LengthBin]:
    exponents = np.where(squares > 0, np.frexp(squares)[1], _ZERO)
    bins = []
    for exponent in (np.flatnonzero(np.bincount(exponents - _ZERO)) + _ZERO).tolist():
        rows = np.flatnonzero(exponents == exponent)
        longest = float(np.sqrt(squares[rows].max()))
        bins.append(LengthBin(exponent, len(rows), (start + rows[:_NAMED]).tolist(), longest))
    return bins


def merge_histograms(histograms: Iterable[list[LengthBin]]) -> list[LengthBin]:
    """From the longest rows to the shortest."""
    bins: dict[int, LengthBin] = {}
    for exponent, rows, first_rows, longest in chain.from_iterable(histograms):
        held = bins.get(exponent, LengthBin(exponent, 0, [], 0))
        first_rows = (held.first_rows + first_rows)[:_NAMED]
        longest = max(held.longest, longest)
        bins[exponent] = LengthBin(exponent, held.rows + rows, first_rows, longest)
    return sorted(bins.values(), reverse=True)


def length_statistics(job: Job, histograms: list[list[LengthBin]]) -> dict[str, Any]:
    """Rows that extend an index are measured against those that it was built from."""
    bins = merge_histograms(histograms)
    found: dict[str, Any] = {"longest_norm": bins[0].longest}
    inherited = job.base.manifest.statistics.get("typical_norm") if job.base else None
    middle = round(2 * np.log2(inherited)) if inherited else _median_exponent(bins)
    if middle is None:
        return found
    found["typical_norm"] = float(f"{2 ** (middle / 2):.2g}")
    reach = 2 * np.log2(FAR)
    lowest = middle - reach if job.dim >= _NO_ROW_IS_SHORT_BY_CHANCE else _ZERO
    if odd := [each for each in bins if not lowest <= each.exponent <= middle + reach]:
        rows = [row for each in odd for row in each.first_rows][:_NAMED]
        found["outliers"] = sum(each.rows for each in odd)
        found["outliers_include"] = [job.source.where(row) for row in rows]
    return found


def _median_exponent(bins: list[LengthBin]) -> int | None:
    totals = np.cumsum([each.rows for each in bins if each.exponent != _ZERO])
    return bins[totals.searchsorted(totals[-1] / 2)].exponent if len(totals) else None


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
