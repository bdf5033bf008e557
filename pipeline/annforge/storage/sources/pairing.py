"""Ids from one folder go with vectors from another, in the order of their files."""

from __future__ import annotations

import re
from collections import Counter

from ...errors import InputError
from .base import Source


def pairing_notices(vectors: list[Source], ids: list[Source]) -> list[str]:
    """Gives a notice if the two orders may differ, and raises if they surely do."""
    if min(len(vectors), len(ids)) == 1:
        return []
    lengths = [[part.rows for part in parts] for parts in (vectors, ids)]
    pairs = list(zip(vectors, ids, strict=False))
    if lengths[0] != lengths[1]:
        one, other = next(pair for pair in pairs if pair[0].rows != pair[1].rows)
        problem = f"{one.name} has {one.rows:,} rows, but {other.name} has {other.rows:,} ids"
        if sorted(lengths[0]) == sorted(lengths[1]):
            raise InputError(
                f"{problem}, so the files are in different orders; give both sets the same numbers"
            )
        return [f"{problem}; ids and rows are paired in the order of their files"]
    for (one, other), first, second in zip(pairs, _marks(vectors), _marks(ids), strict=True):
        if first != second:
            return [f"{one.name} takes its ids from {other.name}, since files are paired in order"]
    return []


def _marks(parts: list[Source]) -> list[list[str]]:
    """The words and numbers in each file's path that the others do not all have."""
    paths = [re.findall(r"[^\W\d_]+|(?!0\d)\d+", str(part.path)) for part in parts]
    shared = Counter(paths[0])
    for words in paths:
        shared &= Counter(words)
    return [sorted((Counter(words) - shared).elements()) for words in paths]
