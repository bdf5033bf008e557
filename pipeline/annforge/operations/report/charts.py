"""Small charts as inline SVG, so that a report needs no script and no other file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape

_WIDTH, _LEFT, _RIGHT = 520, 120, 70
_COLOURS = "#2563eb", "#f59e0b"


def _svg(height: int, elements: Sequence[str]) -> str:
    return f'<svg viewBox="0 0 {_WIDTH} {height}" role="img">{"".join(elements)}</svg>'


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def bars(rows: Sequence[tuple[str, Sequence[float]]], form: str, series: Sequence[str] = ()) -> str:
    """A label and one or two values for each row. `form` formats a value."""
    most = max(max(values) for _, values in rows) or 1
    elements, y = [], 20 if series else 0
    for number, name in enumerate(series):
        x = _LEFT + 110 * number
        elements += [
            f'<rect x="{x}" y="2" width="10" height="10" fill="{_COLOURS[number]}"/>',
            _text(x + 15, 11, name, "start"),
        ]
    for label, values in rows:
        elements.append(_text(_LEFT - 8, y + 7 * len(values) + 4, label, "end"))
        for colour, value in zip(_COLOURS, values, strict=False):
            length = (_WIDTH - _LEFT - _RIGHT) * value / most
            elements.append(
                f'<rect x="{_LEFT}" y="{y + 1}" width="{length:.1f}" height="12" fill="{colour}"/>'
            )
            elements.append(_text(_LEFT + length + 5, y + 11, form.format(value), "start"))
            y += 14
        y += 5
    return _svg(y, elements)


def curve(points: Sequence[tuple[float, float, str]], x_name: str, y_name: str) -> str:
    """x runs up to 1, and y is on a log scale. Each point has a label."""
    top, bottom, left, right = 22, 250, 60, _WIDTH - 25
    least = min(math.floor(min(x for x, _, _ in points) * 10) / 10, 0.9)
    logs = [math.log10(max(y, 1e-3)) for _, y, _ in points]
    low, high = min(logs) - 0.2, max(logs) + 0.2

    def at(x: float, log: float) -> tuple[float, float]:
        across, up = (x - least) / (1 - least), (log - low) / (high - low)
        return left + (right - left) * across, bottom - (bottom - top) * up

    elements = [_text((left + right) / 2, bottom + 34, x_name), _text(0, 10, y_name, "start")]
    for tick in (least + (1 - least) * step / 5 for step in range(6)):
        x = at(tick, low)[0]
        elements += [
            f'<path d="M{x:.1f} {top}V{bottom}" class="grid"/>',
            _text(x, bottom + 16, f"{tick:.2f}"),
        ]
    for tick in (digit * 10.0**power for power in range(-2, 9) for digit in (1, 2, 5)):
        if low <= math.log10(tick) <= high:
            y = at(1, math.log10(tick))[1]
            elements += [
                f'<path d="M{left} {y:.1f}H{right}" class="grid"/>',
                _text(left - 6, y + 4, f"{tick:,g}", "end"),
            ]
    placed = [at(x, log) for (x, _, _), log in zip(points, logs, strict=True)]
    line = " ".join(f"{x:.1f},{y:.1f}" for x, y in placed)
    elements.append(
        f'<polyline points="{line}" fill="none" stroke="{_COLOURS[0]}" stroke-width="2"/>'
    )
    for (x, y), (_, _, label) in zip(placed, points, strict=True):
        elements += [
            f'<circle cx="{x:.1f}" cy="{y:.1f}" r="3.5" fill="{_COLOURS[0]}"/>',
            _text(x + 5, y - 6, label, "start"),
        ]
    return _svg(bottom + 40, elements)
