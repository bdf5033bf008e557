"""Indexes, exports, versions and runs, laid out for a person."""

from __future__ import annotations

import textwrap
from collections.abc import Iterable

from ..indexes import kind_named
from ..operations.changes.table import RULES
from ..runtime.budget import format_bytes
from .display import Report, served, table, with_settings

_LAST_RUNS = 5


def informed(report: Report, all_runs: bool = False) -> str:
    in_words = {"export": _export, "version": _version, "published folder": _published}
    parts = [in_words.get(report.get("what", ""), _index)(report)]
    if runs := report.get("history"):
        shown = runs if all_runs else runs[-_LAST_RUNS:]
        more = f" (--history shows all {len(runs)})" * (len(shown) < len(runs))
        parts.append(f"Last runs{more}\n{_indented(_runs(shown))}")
    return "\n\n".join(parts)


def rolled_back(report: Report) -> str:
    return f"Version {report['version']} is current, in place of {report['from']}: {report['path']}"


def _index(report: Report) -> str:
    fields = kind_named(report["kind"]).params.model_fields
    params = {
        name: value
        for name, value in report["params"].items()
        if name != "metric" and name in fields and value != fields[name].default
    }
    sources = [
        f"{each['path'] or 'an array'}: {each['rows']:,} rows"
        + f", and {len(each['skipped']):,} bad ones skipped" * bool(each["skipped"])
        for each in report["sources"]
    ]
    if len(sources) > 4:
        sources[1:-2] = [f"and {len(sources) - 3} more, and then"]
    rules, churn = report["table"], report["statistics"].get("churn")
    own_ids = "" if rules.get("numbered") else report["ids"]
    seconds, memory = report["seconds"], report["memory"]
    built = f"by {report['built_by']} on {report['device']}, in {sum(seconds.values()):.1f} s"
    stages = [
        [
            name,
            f"{seconds.get(name, 0):.2f} s",
            *(format_bytes(each[side]) for side in ("measured", "predicted")),
        ]
        for name, each in memory.get("stages", {}).items()
    ]
    facts = _facts(
        rows=_shape(report),
        ids={"int64": "your integers", "text": "your strings"}.get(own_ids, "row numbers"),
        attributes=", ".join(f"{name} ({type_})" for name, type_ in report["attributes"].items()),
        selection=_listed({name: rules[name] for name in RULES if name in rules}),
        parts=[f"{each['value']!r}: {each['rows']:,} rows" for each in report["parts"]],
        churn=churn and f"{churn:.1%} of its rows, since it was last built whole",
        size=f"{format_bytes(report['bytes'])}, in format {report['format_version']}",
        parameters=_listed(params) + ", and otherwise " * bool(params) + "the defaults",
        search=_listed(report["search"]),
        sources=sources,
        built=f"{built}, with seed {report['seed']} and shards of {report['shard_rows']:,} rows",
        notices=report["notices"],
    )
    timings = _indented(table([["stage", "time", "peak memory", "predicted"], *stages]))
    return f"The {report['kind']} index {report['path']}\n{facts}" + f"\n\n{timings}" * bool(stages)


def _export(report: Report) -> str:
    run = report["evaluation"]
    measured = run and f"{served(report)}, over {run['queries']:,} queries"
    facts = _facts(
        rows=report["rows"] and _shape(report),
        index=report["index"] and f"{report['index']} ({report['kind']})",
        size=f"{format_bytes(report['bytes'])}, in {', '.join(report['files'])}",
        options=_listed(report["options"] or {}),
        search=measured or f"not measured{with_settings(report['search'] or {})}",
    )
    return f"The {report['format']} export {report['path']}\n{facts}"


def _version(report: Report) -> str:
    return f"Version {report['version']}: {report['path']}\n{_indented(_versions([report]))}"


def _published(report: Report) -> str:
    return f"Versions in {report['path']}\n{_indented(_versions(report['versions']))}"


def _versions(versions: list[Report]) -> str:
    rows = [["version", "state", "published", "rows", "holds"]]
    for version in versions:
        head = [str(version["version"]), version["state"], version["time"] or "-"]
        for build in version["builds"]:
            prefix, count = f"{build['name']}/" * bool(build["name"]), f"{build['rows']:,}"
            for name, export in (build["exports"] or {"index": {}}).items():
                recall = f": {served(export)}" if export.get("evaluation") else ""
                rows.append([*head, count, f"{prefix}{name}{recall}"])
                head, count = [""] * 3, ""
    return table(rows)


def _runs(runs: list[Report]) -> str:
    rows, several = (
        [["started", "outcome", "rows", "what happened"]],
        len({each.get("index") for each in runs} - {None}) > 1,
    )
    for run in runs:
        recalls = {name: each["recall"] for name, each in run.get("exports", {}).items()}
        recalls = {
            name: f"{x:.4f}"
            for name, x in ({"index": run.get("recall")} | recalls).items()
            if x is not None
        }
        told = [run["index"].rpartition("/")[2]] if several and "index" in run else []
        told += [f"from version {run['from']}"] if "from" in run else []
        told += [f"version {run['version']} is current"] if run.get("version") else []
        told += [f"recall: {_listed(recalls)}"] if recalls else []
        told += (
            [f"last stage: {run['stage']}"]
            if run["outcome"] in ("failed", "unfinished") and "stage" in run
            else []
        )
        told += [run["error"]["message"]] if "error" in run else []
        rows.append(
            [
                run["started"],
                run["outcome"],
                f"{run['rows']:,}" if "rows" in run else "-",
                "; ".join(told),
            ]
        )
    return table(rows)


def _shape(report: Report) -> str:
    return f"{report['rows']:,} x {report['dim']} {report['dtype']}, compared by {report['metric']}"


def _listed(settings: Report) -> str:
    return ", ".join(f"{name} {value}" for name, value in settings.items() if value is not None)


def _facts(**facts: str | Iterable[str] | None) -> str:
    """A line for each value. Those that are empty are left out."""
    lines = {
        name: [each] if isinstance(each, str) else each for name, each in facts.items() if each
    }
    rows = [["" if at else name, line] for name in lines for at, line in enumerate(lines[name])]
    return _indented(table(rows))


def _indented(text: str) -> str:
    return textwrap.indent(text, "  ")
