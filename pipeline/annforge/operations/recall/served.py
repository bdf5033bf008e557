"""The recall that an export will serve, and the setting and precision that meet a target."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, NamedTuple

from ...errors import MissingSourceError, notice
from ...exports.engines.engine import Engine
from ...exports.exporter import ExportSpec
from .evaluator import RecallEvaluator

_TOO_WIDE = 4  # times the index's own setting: then more precision is worth a try
_NARROWER, _BETTER = 1.5, 0.005  # what more precision must gain, in the setting or in recall
_CLEARLY_WORSE = 0.05


class Served(NamedTuple):
    """One export, as measured."""

    engine: Engine
    evaluator: RecallEvaluator
    run: dict[str, Any]
    changes: tuple[str, ...] = ()  # for more precision

    @property
    def recall(self) -> float:
        return self.run["recall"]

    @property
    def value(self) -> int:
        """Of the engine's setting."""
        return self.run.get(self.engine.setting or "", 0)

    @property
    def settings(self) -> dict[str, Any]:
        return {name: self.run[name] for name in self.engine.settings}

    def evaluation(self, target: float | None, whole_curve: bool = False) -> dict[str, Any]:
        """It has no query rate, since ours would say nothing of the engine's."""
        return {
            **{name: self.run[name] for name in ("recall", "k", "queries", "spread")},
            "target": target,
            "engine": self.engine.name,
            "setting": self.engine.setting,
            "curve": self.evaluator.curve(whole_curve),
        }

    def applied_to(self, spec: ExportSpec, target: float | None) -> ExportSpec:
        found = {"settings": self.settings, "evaluation": self.evaluation(target)}
        return replace(spec, options=self.engine.options, **found)  # type: ignore[arg-type]


def measure_export(
    engine: Engine, format: str, index: RecallEvaluator, own: dict[str, Any]
) -> Served:
    """At the settings that it has. `own` is the index's run."""
    evaluator = index.through(engine, format)
    served = Served(engine, evaluator, evaluator.run())
    if served.recall < own["recall"] - _CLEARLY_WORSE:
        notice(
            f"{engine.name} will serve the {format} export at recall {served.recall:.3f}, against "
            f"{own['recall']:.3f} for the index. Set min_recall, which chooses its setting and "
            f"precision; or {engine.remedy()}"
        )
    return served


def fit_export(
    engine: Engine, format: str, index: RecallEvaluator, target: float, own: int, given: bool
) -> Served:
    """With the least setting that meets the target, and more precision where that is needed.

    `own` is the index's setting. If a user has `given` it, the engine gets the same.
    """

    def tried(engine: Engine, *changes: str) -> Served:
        evaluator = index.through(engine, format)
        run = evaluator.run() if given else evaluator.calibrate(target)
        return Served(engine, evaluator, run, changes)

    def helps(new: Served, old: Served) -> bool:
        if old.recall >= target:
            return new.recall >= target and _NARROWER * new.value <= old.value
        return new.recall >= min(target, old.recall + _BETTER)

    engine = engine.for_top(index.k)
    best = tried(
        engine.with_settings(**{engine.setting: own}) if given and engine.setting else engine
    )
    while best.recall < target or best.value > _TOO_WIDE * max(own, 2):
        for change, finer in best.engine.finer():
            try:
                found = tried(finer, *best.changes, change)
            except MissingSourceError:
                continue
            if helps(found, best):
                best = found
                break
        else:
            break
    if best.changes and best.recall >= target:
        last = {change.partition(" ")[0]: change for change in best.changes}
        notice(f"to reach its recall, the {format} export gets {' and '.join(last.values())}")
    return best
