"""The kinds side by side, for one shape: what each costs to build, and each export to serve."""

from __future__ import annotations

from typing import Any

from ...errors import InputError, notice, quietly
from ...exports import FORMATS, format_named
from ...indexes import KINDS, kind_named
from . import describe_plan
from .options import PlanOptions, export_options

_FIGURES = "index_bytes", "peak_host_bytes", "scratch_bytes", "seconds", "refusal"


def compare_kinds(given: Any, exports: Any, metric: str, options: PlanOptions) -> dict[str, Any]:
    """Each has the parameters that `tune` would try first. Its times leave its exports out."""
    source, kinds = options.source(given), list[dict[str, Any]]()
    wanted = export_options(exports or [name for name in FORMATS if format_named(name).is_searched])
    notice(*source.notices)
    untimed = options.model_copy(update={"trial": False})
    for name in KINDS:
        if formats := {k: v for k, v in wanted.items() if name in format_named(k).kinds}:
            values = kind_named(name).tuning_grid(source)[0]
            row = {"kind": name, "params": values}
            try:
                with quietly():
                    params = kind_named(name).params(metric=metric, **values)
                    served = describe_plan(given, params, formats, untimed)["exports"]
                    built = describe_plan(given, params, None, options)
            except InputError as error:
                kinds.append(row | dict.fromkeys(_FIGURES) | {"exports": [], "refusal": str(error)})
            else:
                kinds.append(row | {key: built[key] for key in _FIGURES} | {"exports": served})
    if not any(each["exports"] for each in kinds):
        raise InputError(kinds[0]["refusal"])
    return {"rows": source.rows, "dim": source.dim, "kinds": kinds, "estimate": built["estimate"]}
