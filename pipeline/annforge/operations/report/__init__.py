"""One HTML page that shows how good an index is, and what it cost."""

from __future__ import annotations

from html import escape
from typing import Any

from ...indexes import kind_named
from ...kernels.arrays import Host, ceil_div
from ...runtime.budget import format_bytes
from ...storage.index import StoredIndex
from .charts import bars, curve

MARK = "<!doctype html><!-- annforge -->"
_BINS = 12
_STYLE = """
:root { color-scheme: light dark }
body { font: 15px/1.4 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em }
main { display: grid; gap: 0 2.5em;
       grid-template-columns: repeat(auto-fit, minmax(min(440px, 100%), 1fr)) }
h1 { font-size: 1.5em; margin-bottom: 0 } h2 { font-size: 1.05em } p { overflow-wrap: anywhere }
text { font-size: 11px; fill: currentColor } .grid { stroke: #8884 }
"""


def report_page(index: StoredIndex, result: dict[str, Any], runs: list[dict[str, Any]]) -> str:
    manifest, runs = index.manifest, runs or [result]
    setting = kind_named(manifest.kind).search_setting
    points = [
        (run["recall"], run["queries_per_second"], str(run.get(setting or "", ""))) for run in runs
    ]
    title = "Recall against query rate" + (f", by {setting}" if setting else "")
    sections = {title: curve(points, f"recall@{result['k']}", "queries a second")}
    histograms = kind_named(manifest.kind).histograms(index)
    sections |= {name: _histogram(counts) for name, counts in histograms.items()}
    sections["Time per stage"] = bars(
        [(name, [each]) for name, each in manifest.seconds.items()], "{:.2f} s"
    )
    peaks = [
        (name, [size / 2**20 for size in each.values()])
        for name, each in manifest.memory["stages"].items()
    ]
    sections["A worker's memory"] = bars(peaks, "{:,.0f} MiB", ["predicted", "measured"])
    heading = (
        f"{manifest.kind}: recall@{result['k']} {result['recall']:.4f}, "
        f"at {result['queries_per_second']:,.0f} queries a second"
    )
    facts = [
        f"{index.path}: {manifest.rows:,} x {manifest.dim} {manifest.dtype}, "
        f"{format_bytes(index.arrays.nbytes)}, built in {sum(manifest.seconds.values()):.1f} s "
        f"on {manifest.device}; {result['queries']:,} queries.",
        ", ".join(
            f"{name} {value}"
            for name, value in (manifest.params | manifest.search).items()
            if value is not None
        ),
        *manifest.notices,
    ]
    return (
        f'{MARK}<html lang="en"><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width">'
        f"<title>{escape(index.path.name)}</title><style>{_STYLE}</style><h1>{escape(heading)}</h1>"
        + "".join(f"<p>{escape(fact)}</p>" for fact in facts)
        + "<main>"
        + "".join(
            f"<section><h2>{escape(name)}</h2>{chart}</section>" for name, chart in sections.items()
        )
        + "</main></html>"
    )


def _histogram(counts: Host) -> str:
    width = ceil_div(len(counts), _BINS)
    bins = [(low, min(low + width, len(counts))) for low in range(0, len(counts), width)]
    labels = (f"{low:,}" if high - low == 1 else f"{low:,} to {high - 1:,}" for low, high in bins)
    return bars(
        [(label, [counts[slice(*own)].sum()]) for label, own in zip(labels, bins, strict=True)],
        "{:,}",
    )
