"""Draws the suite `speed` from its Markdown table: python -m benchmarks.plot FILE > OUT.svg"""

import re
import sys
from pathlib import Path

from annforge.operations.report.charts import bars

_LONG_LABELS = 110  # more room on the left than a report's chart has


def table(markdown, column):
    """The rows of the first table that has the column."""
    text = next(block for block in markdown.split("\n\n") if f"| {column} |" in block)
    names, _, *rows = ([c.strip(" *") for c in line.split("|")[1:-1]] for line in text.split("\n"))
    return [dict(zip(names, row, strict=True)) for row in rows if row]


def standing_alone(chart):
    width, height, shapes = re.fullmatch(r'.*?"0 0 (\d+) (\d+)".*?>(.*)', chart).groups()
    x, width = -_LONG_LABELS, int(width) + _LONG_LABELS
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="{x} 0 {width} {height}" '
        f'font-family="sans-serif" font-size="10">'
        f'<rect x="{x}" width="{width}" height="{height}" fill="white"/>{shapes}'
    )


if __name__ == "__main__":
    rows, builds = table(Path(sys.argv[1]).read_text(), "speed-up"), {}
    for row in rows:
        builds.setdefault(f"{row['build']} / {row['beside']}", []).append(float(row["speed-up"]))
    sets = list(dict.fromkeys(row["set"] for row in rows))
    print(standing_alone(bars(list(builds.items()), "{:.1f}×", sets)))  # noqa: RUF001
