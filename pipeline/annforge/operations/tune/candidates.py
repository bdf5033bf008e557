"""The settings that are worth a trial, for each kind."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ...errors import InputError
from ...indexes import kind_named
from ...runtime.budget import format_bytes, parse_size
from ...storage.sources import Source
from .options import TuneOptions


@dataclass
class Candidate:
    kind: str
    params: dict[str, Any]  # for all the rows
    size: int
    search: dict[str, Any]
    recall: float = 0
    rate: float = 0  # expected, for all the rows


def candidates_of(name: str, source: Source, options: TuneOptions) -> Iterator[Candidate]:
    """Within a kind, the likeliest comes first."""
    kind = kind_named(name)
    for params in kind.tuning_grid(source):
        fitted = kind.resolve_defaults(kind.params(metric=options.metric, **params), source, [])
        yield Candidate(name, params, kind.stored_bytes(fitted, source), {})


def within_size(candidates: list[Candidate], options: TuneOptions) -> list[Candidate]:
    most = math.inf if options.max_size is None else parse_size(options.max_size, "max_size")
    if not (fitting := [each for each in candidates if each.size <= most]):
        least = format_bytes(min(each.size for each in candidates))
        raise InputError(
            f"the smallest index would take {least}; raise --max-size, or choose ivf-pq"
        )
    return fitting if len({each.kind for each in candidates}) > 1 else fitting[:3]


def summary(candidate: Candidate) -> str:
    settings = ", ".join(
        f"{name} {value}" for name, value in (candidate.params | candidate.search).items()
    )
    return (
        f"{candidate.kind} ({settings}): {format_bytes(candidate.size)}, recall "
        f"{candidate.recall:.3f}, perhaps {candidate.rate:,.0f} queries a second"
    )
