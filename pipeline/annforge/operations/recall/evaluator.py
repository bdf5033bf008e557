"""Measures recall: it runs the ground truth once, and then a stage for each search setting."""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from typing import Any

from ...errors import InputError
from ...indexes import kind_named
from ...runtime.plan import Plan
from ...runtime.runner import Outcome, Runner, ThreadRunner
from ...storage.files import free_file, write_file
from ...storage.journal import Journal
from ...storage.scratch import Scratch
from ..report import MARK, report_page
from ..session import SearchSession
from .stages import Evaluation, RecallStages


class RecallEvaluator:
    def __init__(
        self,
        session: SearchSession,
        evaluation: Evaluation,
        runner: Runner,
        scratch: Scratch,
        journal: Journal | None = None,
    ) -> None:
        self._index, self._runner, self._journal = session.index, runner, journal
        self._page = None if evaluation.report is None else free_file(evaluation.report, MARK)
        if self._index.manifest.rows == 0:
            raise InputError(f"{self._index.path} is trained, but has no rows; extend it first")
        self._stages = RecallStages(session, evaluation, scratch)
        kind = kind_named(self._index.manifest.kind)
        self.setting = kind.search_setting
        self.values = kind.search_values(self._index.manifest, self._stages.k)
        self._run(self._stages.ground_truth(), "ground truth")

    def run(self, **changes: Any) -> dict[str, Any]:
        """Searches with those changes to the evaluation's settings."""
        stage = self._stages.search(changes, self._runner.budget)
        summaries = self._run([stage], changes, stage.tasks).summaries
        hits, wanted, seconds = map(sum, zip(*summaries, strict=True))
        return {
            "recall": hits / wanted if wanted else 1.0,
            "k": self._stages.k,
            "queries": self._stages.count,
            "queries_per_second": round(self._stages.count / seconds, 1),
            **changes,
        }

    def calibrate(self, target: float, **changes: Any) -> dict[str, Any]:
        """The run with the least setting that meets the target, allowing for sampling error."""
        if not (setting := self.setting):
            return self.run(**changes)
        aim = target + math.sqrt(target * (1 - target) / (2 * self._stages.count))
        run = cache(lambda at: self.run(**changes, **{setting: self.values[at]}))
        last = len(self.values) - 1
        low, high = -1, min(4, last)
        while run(high)["recall"] < aim and high < last:
            if low >= 0 and run(high)["recall"] - run(low)["recall"] < 1e-4 and high > 16:
                break  # a wider search no longer helps
            low, high = high, min(high + 5, last)
        while high - low > 1 and run(high)["recall"] >= aim:
            middle = (low + high) // 2
            low, high = (low, middle) if run(middle)["recall"] >= aim else (middle, high)
        return run(high)

    def reported(self, result: dict[str, Any]) -> dict[str, Any]:
        """Writes the page with charts, if one was asked for, and names it in the result."""
        if not self._page:
            return result
        page = self._runner.call("report", partial(report_page, self._index, result, self._curve()))
        write_file(self._page, page.encode(errors="replace"))
        return result | {"report": str(self._page)}

    def _curve(self) -> list[dict[str, Any]]:
        runs: list[dict[str, Any]] = []
        for value in self.values[::3] if self.setting else ():
            runs.append(self.run(**{str(self.setting): value}))
            if runs[-1]["recall"] >= 0.999 or (
                len(runs) > 4 and runs[-1]["recall"] - runs[-2]["recall"] < 5e-4
            ):
                break
        return runs

    def _run(self, plan: Plan, *key: Any) -> Outcome:
        most = self._runner.budget.usable  # a search works in any budget, if slowly
        plan = [replace(stage, peak_bytes=min(stage.peak_bytes, most)) for stage in plan]
        return self._runner.run(plan, self._journal and self._journal.section(*key))


@contextmanager
def evaluating_here(session: SearchSession, evaluation: Evaluation) -> Iterator[RecallEvaluator]:
    """Evaluates in this process, so the session keeps what it has loaded between searches."""
    with tempfile.TemporaryDirectory(prefix="annforge-") as folder:
        runner = ThreadRunner(session.budget, None)
        yield RecallEvaluator(session, evaluation, runner, Scratch(Path(folder)))
