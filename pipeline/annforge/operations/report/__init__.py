"""One HTML page that shows what an index and its exports will serve, and what they cost."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from functools import partial
from html import escape
from typing import Any, NamedTuple

import numpy as np

from ...indexes import kind_named
from ...indexes.parts import kind_of
from ...kernels.arrays import Host, ceil_div
from ...runtime.budget import format_bytes
from ...runtime.runner import Runner
from ...storage.files import Location, write_file
from ...storage.history import now
from ...storage.index import StoredIndex
from .charts import Line, bars, recall_curves

MARK = "<!doctype html><!-- annforge -->"
_BINS = 12
_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.4 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
main { display: grid; gap: 0 2.5em;
       grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)) }
h1 { font-size: 1.5em; margin-bottom: 0 }
h2 { font-size: 1.2em; margin: 1.5em 0 0 } p { overflow-wrap: anywhere }
text { font-size: 11px; fill: currentColor } .grid { stroke: #8884 }
.passed { color: #15803d } .failed { color: #dc2626 } .wide { overflow-x: auto }
table { border-collapse: collapse; margin: 1em 0 } h3 { font-size: 1em; font-weight: 500 }
th, td { text-align: left; padding: .3em 1.5em .3em 0; border-bottom: 1px solid #8884 }
"""


class Measured(NamedTuple):
    stored: StoredIndex
    own: dict[str, Any] | None  # the index's own search, with its curve
    exports: dict[str, dict[str, Any]]  # each format's "search" and "evaluation"
    target: float | None = None
    failure: str | None = None
    previous: dict[str, Any] | None = None  # the build's part of the current version's mark


def write_report(file: Location, measured: Measured, runner: Runner) -> str:
    write_file(file, runner.call("report", partial(_page, measured)).encode(errors="replace"))
    return str(file)


def _page(measured: Measured) -> str:
    index, own, exports, target, failure, previous = measured
    manifest, setting = index.manifest, kind_named(index.manifest.kind).search_setting
    earlier = dict((previous or {}).get("exports", {}))
    searches = {f"{name} in {each['evaluation']['engine']}": name for name, each in exports.items()}
    if own:
        exports = exports | {"": _as_served(own, setting)}
        searches["the index in annforge"] = ""
        if previous and previous.get("evaluation"):
            earlier[""] = _as_served(previous["evaluation"], setting)
    first = next(iter(exports.values()))["evaluation"]
    verdict = "Measured, with no target" if not target else "Failed" if failure else "Passed"
    heading = f"{verdict}: recall@{first['k']} of at least {target}" if target else verdict
    was = f"version {previous['version']}" if previous else ""
    rows = [["Search", "Recall", "Setting", *[f"Recall of {was}", "Its setting"] * bool(was)]]
    rows += [
        [title, *_cells(exports[name]), *(_cells(earlier.get(name)) if was else ())]
        for title, name in searches.items()
    ]
    before = f" Version {previous['version']} has {previous['rows']:,} rows." if previous else ""
    facts = (
        f"{now()}. {index.path}: {manifest.kind}, {manifest.metric}, {manifest.rows:,} x "
        f"{manifest.dim} {manifest.dtype}.{before} Measured on {first['queries']:,} queries."
    )
    return (
        f'{MARK}<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>{escape(f'{verdict}: {index.path.name}')}</title><style>{_STYLE}</style>"
        f'<h1 class="{verdict.lower() if target else ""}">{escape(heading)}</h1>'
        + _paragraphs([*([failure[0].upper() + failure[1:] + "."] if failure else []), facts])
        + _table(rows)
        + "".join(
            _section(title, _search_charts(exports[name], earlier.get(name), was, target))
            for title, name in searches.items()
        )
        + (_build_section(index) if index.segments else "")
        + "</html>"
    )


def _as_served(run: dict[str, Any], setting: str | None) -> dict[str, Any]:
    search = {setting: run[setting]} if setting and setting in run else {}
    return {"search": search, "evaluation": run | {"setting": setting}}


def _cells(served: dict[str, Any] | None) -> list[str]:
    if not (served and served.get("evaluation")):
        return ["-", "-"]
    settings = ", ".join(f"{name} {value}" for name, value in served["search"].items())
    return [f"{served['evaluation']['recall']:.4f}", settings or "-"]


def _search_charts(
    served: dict[str, Any], earlier: dict[str, Any] | None, was: str, target: float | None
) -> dict[str, str]:
    named = {"this run": served} | ({was: earlier} if earlier and earlier.get("evaluation") else {})
    evaluation, charts = served["evaluation"], {}
    if evaluation["curve"]:
        setting, lines = evaluation["setting"], []
        for name, each in named.items():
            run, value = each["evaluation"], each["search"].get(setting)
            points = {point.get(setting): point["recall"] for point in run.get("curve", ())}
            points = {x: y for x, y in (points | {value: run["recall"]}).items() if x}
            lines += [Line(name, sorted(points.items()), value)] * bool(points)
        charts[f"Recall by {setting}; a ring marks the setting in use"] = recall_curves(
            lines, setting, target
        )
    runs = {name: each["evaluation"] for name, each in named.items()}
    spreads = {
        name: run["spread"]
        for name, run in runs.items()
        if run.get("spread") and run["k"] == evaluation["k"]
    }
    labels, counts = _binned(np.array(list(spreads.values())))
    shares = zip(labels, (100 * counts / counts.sum(axis=1, keepdims=True)).T.tolist(), strict=True)
    rows = list(shares)[np.flatnonzero(counts.any(axis=0))[0] :][::-1]
    title = f"Queries, by how many of their {evaluation['k']} true neighbours are found"
    return charts | {title: bars(rows, "{:.1f}%", list(spreads) if len(spreads) > 1 else ())}


def _build_section(index: StoredIndex) -> str:
    manifest, charts = index.manifest, {}
    for name, counts in kind_of(index).histograms(index).items():
        labels, binned = _binned(counts[None])
        charts[name] = bars(list(zip(labels, binned.T.tolist(), strict=True)), "{:,}")
    charts["Time per stage"] = bars(
        [(name, [each]) for name, each in manifest.seconds.items()], "{:.2f} s"
    )
    peaks = [
        (name, [size / 2**20 for size in each.values()])
        for name, each in manifest.memory["stages"].items()
    ]
    charts["A worker's memory"] = bars(peaks, "{:,.0f} MiB", ["predicted", "measured"])
    settings = (f"{name} {value}" for name, value in manifest.params.items() if value is not None)
    facts = (
        f"{format_bytes(index.arrays.nbytes)}, built in {sum(manifest.seconds.values()):.1f} s on "
        f"{manifest.device}, with {', '.join(settings)}."
    )
    return _section("the build", charts, [facts, *manifest.notices])


def _section(title: str, charts: dict[str, str], notes: Sequence[str] = ()) -> str:
    parts = (f"<section><h3>{escape(name)}</h3>{chart}</section>" for name, chart in charts.items())
    title = title[0].upper() + title[1:] if title.startswith("the ") else title
    return f"<h2>{escape(title)}</h2>{_paragraphs(notes)}<main>{''.join(parts)}</main>"


def _paragraphs(texts: Iterable[str]) -> str:
    return "".join(f"<p>{escape(text)}</p>" for text in texts)


def _table(rows: list[list[str]]) -> str:
    tags = ["th", *["td"] * (len(rows) - 1)]
    lines = (
        f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in row)}</tr>"
        for tag, row in zip(tags, rows, strict=True)
    )
    return f'<div class="wide"><table>{"".join(lines)}</table></div>'


def _binned(counts: Host) -> tuple[list[str], Host]:
    """For rows of counts of things of size 0, 1, 2 and so on: the labels of bins, and theirs."""
    sizes = counts.shape[1]
    lows = range(0, sizes, width := ceil_div(sizes, _BINS))
    highs = (min(low + width, sizes) - 1 for low in lows)
    labels = [f"{a:,}" if a == b else f"{a:,} to {b:,}" for a, b in zip(lows, highs, strict=True)]
    return labels, np.add.reduceat(counts, lows, axis=1)
