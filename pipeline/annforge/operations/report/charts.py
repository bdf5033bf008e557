"""Small charts as inline SVG, so that a report needs no script and no other file."""

from __future__ import annotations

import math
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_WIDTH, _LEFT, _RIGHT = 520, 120, 70
_COLOURS = "#2563eb", "#f59e0b", "#059669"


def _svg(height: int, elements: Sequence[str]) -> str:
    return f'<svg viewBox="0 0 {_WIDTH} {height}" role="img">{"".join(elements)}</svg>'


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{escape(text)}</text>'


def _legend(names: Sequence[str], left: int) -> list[str]:
    return [
        f'<rect x="{left + 110 * number}" y="2" width="10" height="10" fill="{_COLOURS[number]}"/>'
        + _text(left + 110 * number + 15, 11, name, "start")
        for number, name in enumerate(names)
    ]


def bars(rows: Sequence[tuple[str, Sequence[float]]], form: str, series: Sequence[str] = ()) -> str:
    """A label and up to three values for each row. `form` formats a value."""
    most = max(max(values) for _, values in rows) or 1
    elements, y = _legend(series, _LEFT), 20 if series else 0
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


class Line(NamedTuple):
    name: str
    points: Sequence[tuple[int, float]]  # a setting and its recall, in order
    chosen: int | None  # the setting to mark


def recall_curves(lines: Sequence[Line], setting: str, target: float | None) -> str:
    """One or two lines. The setting is on a log scale, and recall runs up to 1."""
    top, bottom, left, right = 30, 230, 45, _WIDTH - 25
    settings, recalls = zip(*(point for line in lines for point in line.points), strict=True)
    least = min(math.floor(min(*recalls, target or 1) * 10) / 10, 0.9)
    low, high = math.log10(min(settings)) - 0.05, math.log10(max(settings)) + 0.05

    def at(value: float, recall: float) -> tuple[float, float]:
        across, up = (math.log10(value) - low) / (high - low), (recall - least) / (1 - least)
        return left + (right - left) * across, bottom - (bottom - top) * up

    elements = [_text((left + right) / 2, bottom + 34, setting)]
    elements += _legend([line.name for line in lines] if len(lines) > 1 else (), left)
    for tick in (least + (1 - least) * step / 5 for step in range(6)):
        y = at(1, tick)[1]
        elements += [
            f'<path d="M{left} {y:.1f}H{right}" class="grid"/>',
            _text(left - 6, y + 4, f"{tick:.2f}", "end"),
        ]
    digits = (1, 2, 5) if high - low > 0.8 else (1, 1.5, 2, 3, 4, 5, 7)
    for tick in (digit * 10.0**power for power in range(8) for digit in digits):
        if low <= math.log10(tick) <= high and tick % 1 == 0:
            x = at(tick, 1)[0]
            elements += [
                f'<path d="M{x:.1f} {top}V{bottom}" class="grid"/>',
                _text(x, bottom + 16, f"{tick:,g}"),
            ]
    if target:
        y = at(1, target)[1]
        elements += [
            f'<path d="M{left} {y:.1f}H{right}" stroke="currentColor" stroke-dasharray="5 4"/>',
            _text(right, y + 14, f"target {target}", "end"),
        ]
    for colour, line in reversed(list(zip(_COLOURS, lines, strict=False))):
        path = " ".join("{:.1f},{:.1f}".format(*at(*point)) for point in line.points)
        elements.append(
            f'<polyline points="{path}" fill="none" stroke="{colour}" stroke-width="2"/>'
        )
        for value, recall in line.points:
            place = 'cx="{:.1f}" cy="{:.1f}"'.format(*at(value, recall))
            tip = f"<title>{escape(setting)} {value}: {recall:.4f}</title>"
            elements.append(f'<circle {place} r="3" fill="{colour}">{tip}</circle>')
            if value == line.chosen:
                elements.append(
                    f'<circle {place} r="7" fill="none" stroke="{colour}" stroke-width="2"/>'
                )
    return _svg(bottom + 40, elements)
