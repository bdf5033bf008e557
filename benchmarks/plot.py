"""Draws a page's table: python -m benchmarks.plot speed|memory PAGE.md > OUT.svg"""

import math
import re
import sys
from pathlib import Path

import numpy as np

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


def speed(markdown):
    sets, builds = ["sift", "text"], {}  # the ones that every build is measured on
    rows = [row for row in table(markdown, "speed-up") if row["set"] in sets]
    for row in rows:
        name = f"{row['build']} / {re.sub(r' (flat|hierarchical).*', '', row['peer'])}"
        builds.setdefault(name, []).append(float(row["speed-up"]))
    whole = [(name, values) for name, values in builds.items() if len(values) == len(sets)]
    return standing_alone(bars(whole, "{:.1f}×", sets))  # noqa: RUF001


def memory(markdown):
    """Recall against the RAM of a row, with a line for each kind and export."""
    series, shapes = {}, []
    for row in table(markdown, "RAM a row"):
        point = float(row["RAM a row"].replace(",", "")), float(row["recall"])
        series.setdefault(f"{row['kind']} as {row['export']}".replace("`", ""), []).append(point)

    def at(ram, recall):
        return round(50 + 62 * math.log2(ram / 32), 1), round(20 + 400 * (1 - recall), 1)

    def text(x, y, words, anchor="middle"):
        shapes.append(f'<text x="{x}" y="{y}" text-anchor="{anchor}">{words}</text>')

    for ram in 2 ** np.arange(5, 12):
        shapes.append(f'<path d="M{at(ram, 1)[0]} 20V300" stroke="#ddd"/>')
        text(at(ram, 1)[0], 314, ram)
    for recall in np.arange(3, 11) / 10:
        shapes.append(f'<path d="M50 {at(32, recall)[1]}H422" stroke="#ddd"/>')
        text(44, at(32, recall)[1] + 3, recall, "end")
    text(236, 332, "bytes of RAM for a row")
    text(44, 10, "recall", "end")
    for number, (name, points) in enumerate(series.items()):
        colour, y = f"hsl({number * 137 % 360} 70% {35 + number % 2 * 15}%)", 30 + 18 * number
        places = [at(*point) for point in sorted(points)]
        path = " ".join(f"{x},{y}" for x, y in places)
        shapes.append(f'<polyline points="{path}" fill="none" stroke="{colour}"/>')
        shapes += [
            f'<circle cx="{x}" cy="{y}" r="4" fill="{colour}"/>' for x, y in [*places, (445, y)]
        ]
        text(455, y + 3, name, "start")
    return (
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 630 340" font-family="sans-serif" '
        f'font-size="10"><rect width="630" height="340" fill="white"/>{"".join(shapes)}</svg>'
    )


if __name__ == "__main__":
    print({"speed": speed, "memory": memory}[sys.argv[1]](Path(sys.argv[2]).read_text()))
