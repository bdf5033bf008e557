"""Measures recall: it runs the ground truth once, and then a stage for each search setting."""

from __future__ import annotations

import copy
import math
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError
from ...exports.engines.engine import Engine
from ...indexes import kind_named
from ...indexes.kind import SearchContext, Searcher
from ...runtime.plan import Plan, Progress
from ...runtime.runner import Outcome, Runner, ThreadRunner
from ...storage.journal import Journal, key_of
from ...storage.scratch import Scratch
from ..session import SearchSession
from .stages import Evaluation, RecallStages

_MOST_MARGIN = 1.25  # times the least setting that meets a target


class RecallEvaluator:
    """For an index's own search; or, from `through`, for that of an export's engine."""

    def __init__(
        self,
        session: SearchSession,
        evaluation: Evaluation,
        runner: Runner,
        scratch: Scratch,
        journal: Journal | None = None,
    ) -> None:
        self.session, self.runner, self._scratch, self._journal = session, runner, scratch, journal
        self._evaluation, manifest = evaluation, session.index.manifest
        if manifest.rows == 0:
            raise InputError(f"{session.index.path} is trained, but has no rows; extend it first")
        self._stages, kind = RecallStages(session, evaluation, scratch), kind_named(manifest.kind)
        self.k, self.setting = self._stages.k, kind.search_setting
        self.values = kind.search_values(manifest, self.k)
        self._name, self._fixed, self._key = "search", dict[str, Any](), ""
        self._runs: dict[str, dict[str, Any]] = {}
        self._prepared: set[str] = set()
        self._run(self._stages.ground_truth(), "ground truth")

    @property
    def asked(self) -> dict[str, Any]:
        """The value of `setting` in a run that does not change it, unless that is left open."""
        value = getattr(self._stages.settings, self.setting or "", None)
        return {str(self.setting): value} if value else {}

    def unfiltered(self) -> RecallEvaluator:
        """No export knows of a filter."""
        if not self._evaluation.whole_filter:
            return self
        evaluation = replace(self._evaluation, filter=None, where=None, ground_truth=None)
        journal = self._journal and self._journal.section("unfiltered")
        return RecallEvaluator(self.session, evaluation, self.runner, self._part("all"), journal)

    def through(
        self,
        engine: Engine,
        format: str,
        real: Callable[[SearchContext], Searcher[Any]] | None = None,
    ) -> RecallEvaluator:
        """Without the `real` engine, it first makes what the export adds, such as PQ pivots."""
        key = key_of(format, engine.options.model_dump())
        engine = replace(engine, export=replace(engine.export, scratch=self._part(key)))
        if key not in self._prepared and not real:
            self._run(engine.stages(), key)
            self._prepared.add(key)
        other = copy.copy(self)
        other._stages, other._runs = self._stages.through(real or engine.searcher), {}
        other._name, other._fixed, other._key = f"search {format}", engine.settings, key
        other.setting, other.values = engine.setting, engine.values(self.k)
        return other

    def run(self, **changes: Any) -> dict[str, Any]:
        """Searches with those changes to the settings. "spread" counts queries by their hits."""
        changes = self._fixed | changes
        if (key := key_of(changes)) not in self._runs:
            stage = self._stages.search(changes, self.runner.budget, self._name)
            summaries = self._run([stage], self._key, changes, stage.tasks).summaries
            spread, wanted, seconds = (
                np.sum(each, axis=0) for each in zip(*summaries, strict=True)
            )
            self._runs[key] = {
                "recall": float(spread @ np.arange(len(spread)) / wanted) if wanted else 1.0,
                "k": self.k,
                "queries": self._stages.count,
                "queries_per_second": round(self._stages.count / float(seconds), 1),
                "spread": spread.tolist(),
                **changes,
            }
        return self._runs[key]

    def calibrate(self, target: float, **changes: Any) -> dict[str, Any]:
        """The run with the least setting that meets the target, or else with a wide one.

        If sampling error could put that below the target, it takes a slightly larger setting.
        """
        if not (setting := self.setting):
            return self.run(**changes)

        def recall(at: int) -> float:
            return self.run(**changes, **{setting: self.values[at]})["recall"]

        last = len(self.values) - 1
        low, high = -1, min(4, last)
        while recall(high) < target and high < last:
            if low >= 0 and recall(high) - recall(low) < 1e-4 and high > 16:
                break  # a wider search no longer helps
            low, high = high, min(high + 5, last)
        while high - low > 1 and recall(high) >= target:
            middle = (low + high) // 2
            low, high = (low, middle) if recall(middle) >= target else (middle, high)
        aim = target + math.sqrt(target * (1 - target) / (2 * self._stages.count))
        near = high < last and self.values[high + 1] <= _MOST_MARGIN * self.values[high]
        high += near and target <= recall(high) < aim and recall(high + 1) > recall(high)
        return self.run(**changes, **{setting: self.values[high]})

    def curve(self, whole: bool = True) -> list[dict[str, Any]]:
        """The settings that have been tried; and first, for the `whole` curve, some more."""
        setting, found = self.setting, list[float]()
        for value in self.values[::3] if setting and whole else ():
            found.append(self.run(**{str(setting): value})["recall"])
            if found[-1] >= 0.995 or (len(found) > 4 and found[-1] - found[-2] < 5e-4):
                break
        runs = (run for run in self._runs.values() if setting in run)
        names = setting, "recall", *["queries_per_second"] * (not self._key)
        points = ({str(name): run[str(name)] for name in names} for run in runs)
        return sorted(points, key=lambda point: point[str(setting)])

    def _part(self, name: str) -> Scratch:
        (folder := self._scratch.folder / name).mkdir(exist_ok=True)
        return Scratch(folder)

    def _run(self, plan: Plan, *key: Any) -> Outcome:
        most = self.runner.budget.usable  # a search works in any budget, if slowly
        plan = [replace(stage, peak_bytes=min(stage.peak_bytes, most)) for stage in plan]
        return self.runner.run(plan, self._journal and self._journal.section(*key))


@contextmanager
def evaluating_here(
    session: SearchSession, evaluation: Evaluation, progress: Progress | None = None
) -> Iterator[RecallEvaluator]:
    """Evaluates in this process, so the session keeps what it has loaded between searches."""
    with tempfile.TemporaryDirectory(prefix="annforge-") as folder:
        runner = ThreadRunner(session.budget, progress)
        yield RecallEvaluator(session, evaluation, runner, Scratch(Path(folder)))
