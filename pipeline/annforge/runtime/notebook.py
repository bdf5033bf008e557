"""Progress bars for a notebook. They are plain HTML, so they need no widgets."""

from __future__ import annotations

import sys
import time
from html import escape
from typing import Any

from .plan import Progress

_EVERY_SECONDS, _MOST_LINES = 0.2, 12


def or_notebook_bars(progress: Progress | None) -> Progress | None:
    """The given callback; or bars, if this is a notebook's kernel."""
    get_shell = getattr(sys.modules.get("IPython"), "get_ipython", lambda: None)
    return _Bars() if progress is None and hasattr(get_shell(), "kernel") else progress


class _Bars:
    def __init__(self) -> None:
        self._stages: dict[str, tuple[int, int, float, float]] = {}  # and when it began and moved
        self._handle: Any = None
        self._drawn = 0.0

    def __call__(self, stage: str, done: int, total: int) -> None:
        now, earlier = time.monotonic(), self._stages.get(stage)
        is_new = earlier is None or earlier[0] == earlier[1]  # a name may come again
        if is_new:
            self._stages.pop(stage, None)
        self._stages[stage] = done, total, earlier[2] if earlier and not is_new else now, now
        if is_new or done == total or now - self._drawn >= _EVERY_SECONDS:
            self._draw()
            self._drawn = now

    def _draw(self) -> None:
        stages = list(self._stages.items())[-_MOST_LINES:]
        rows = (
            f'<tr><td style="text-align: left">{escape(name)}</td>'
            f'<td><progress value="{done}" max="{total}"></progress></td>'
            f"<td>{done}/{total}</td><td>{moved - began:.1f} s</td></tr>"
            for name, (done, total, began, moved) in stages
        )
        name, (done, total, *_) = stages[-1]
        shown = {
            "text/html": f"<table>{''.join(rows)}</table>",
            "text/plain": f"{name}: {done}/{total}",
        }
        if self._handle:
            self._handle.update(shown, raw=True)
        else:
            self._handle = sys.modules["IPython"].display.display(shown, raw=True, display_id=True)
