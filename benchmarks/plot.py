"""Draws the first table of speed-ups in some Markdown: python -m benchmarks.plot FILE > OUT.svg"""

import sys
from pathlib import Path

from annforge.operations.report.charts import bars

_STYLE = '<style>text{font:7px sans-serif}</style><rect width="100%" height="100%" fill="white"/>'


def table(markdown, column):
    """The rows of the first table that has the column."""
    text = next(block for block in markdown.split("\n\n") if f"| {column} |" in block)
    names, _, *rows = ([c.strip(" *") for c in line.split("|")[1:-1]] for line in text.split("\n"))
    return [dict(zip(names, row, strict=True)) for row in rows if row]


if __name__ == "__main__":
    rows, builds = table(Path(sys.argv[1]).read_text(), "speed-up"), {}
    for row in rows:
        builds.setdefault(f"{row['build']} / {row['beside']}", []).append(float(row["speed-up"]))
    chart = bars(list(builds.items()), "{:.1f}×", list(dict.fromkeys(row["set"] for row in rows)))  # noqa: RUF001
    opening, _, rest = chart.partition(">")
    print(f'{opening} xmlns="http://www.w3.org/2000/svg">{_STYLE}{rest}')
