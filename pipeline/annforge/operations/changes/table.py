"""What an index remembers of its table: where the ids are, and which rows it takes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from typing import Any

from ...errors import InputError
from ...indexes.kind import Params
from ...stages.selection.sides import Rules
from ...storage.conditions import Condition
from ...storage.files import location_of
from .inputs import Input
from .options import SourceOptions

RULES = "where", "latest_by", "split", "partition_by"
Table = dict[str, Any]


def table_of(given: Input, options: SourceOptions, **more: Any) -> Table:
    """The ids are remembered as a column's name or as a path, unless they were an array."""
    ids = options.ids if isinstance(options.ids, str | os.PathLike) else None
    is_column = ids and given.ids and given.ids.array == ids
    ids = ids if is_column or not ids else str(location_of(ids))
    table = {"ids": ids, "on_bad_row": given.skips_bad_rows and "skip", **more}
    return {name: value for name, value in table.items() if value}


def attribute_names(listed: Any, table: Mapping[str, Any], params: Params) -> list[str]:
    """A column that chooses rows, parts or labels is stored too."""
    tested = Condition.parse(table["where"]).attributes if table.get("where") else []
    others = table.get("latest_by"), table.get("partition_by")
    return sorted({*(listed or ()), *tested, *filter(None, others), *params.attributes})


def rules_of(table: Mapping[str, Any], types: Mapping[str, str]) -> Rules:
    where = Condition.parse(table["where"]) if table.get("where") else None
    if where:
        where.check(types)
    for rule, refused in ("latest_by", ["strings"]), ("partition_by", ["strings", "float"]):
        if (name := table.get(rule)) and types[name] in refused:
            raise InputError(
                f"{rule} cannot be {name}, which holds {types[name]} values; name another"
            )
    return Rules(types, where, *(table.get(rule) for rule in RULES[1:]))


def selects(table: Mapping[str, Any]) -> bool:
    return any(map(table.get, RULES))


def require_own_ids(given: Input, what: str) -> None:
    if not given.ids:
        raise InputError(f"{what} goes by your own ids, and these rows have none; give --ids")
