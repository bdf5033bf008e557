"""Measures the recall that an engine would serve of a recipe, on a sample."""

from __future__ import annotations

import math
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

from ...exports.exporter import ExportSpec
from ...indexes import kind_named
from ...runtime.runner import Runner
from ...storage.index import StoredIndex
from ...storage.journal import key_of
from ...storage.sources import Source
from ..changes.build import new_index
from ..changes.change import Change
from ..changes.extend import extended_index
from ..changes.options import BuildOptions, ExtendOptions
from ..changes.write import write_index
from ..recall.evaluator import RecallEvaluator, evaluating_here
from ..recall.stages import Evaluation
from ..session import SearchSession
from .options import TuneOptions
from .recipes import Recipe
from .sample import drawn_sample, missing_neighbours

_SAMPLE_VALUES, _FEWEST_ROWS = 2**25, 20_000
_MOST_QUERIES, _NEIGHBOURS = 1000, 64_000  # the second is of all the queries together
_ROWS_PER_LIST = 20
# Shares of the recall that the target lets go, which a trial must keep as well: for its sampling
# error, and for each doubling of the rows beyond those that were searched.
_SPARE, _SPARE_PER_DOUBLING = 0.1, 0.06


class Trial(NamedTuple):
    recipe: Recipe
    recall: float
    setting: float  # expected, for all the rows
    passes: bool

    @property
    def rate(self) -> float:
        return self.recipe.rate(self.setting)


class Trials(ExitStack):
    """Recipes with the same index share its build."""

    def __init__(self, source: Source, options: TuneOptions, runner: Runner) -> None:
        super().__init__()
        self._options, self._runner, self._total = options, runner, source.rows
        self._nearest = max(_NEIGHBOURS // _MOST_QUERIES, 2 * options.k)
        wanted = max(_SAMPLE_VALUES // source.dim, _FEWEST_ROWS)
        self._drawn = drawn_sample(source, wanted, _NEIGHBOURS // self._nearest, options, runner)
        self._near, self._searched = missing_neighbours(
            source, self._drawn, self._nearest, options.metric
        )
        self.rows = len(self._drawn.rows) + len(self._near)
        spare = _SPARE + _SPARE_PER_DOUBLING * math.log2(source.rows / self._searched)
        self._aim = options.recall + (1 - options.recall) * min(spare, 0.7)
        self._evaluators: dict[str, RecallEvaluator] = {}

    def run(self, recipe: Recipe, slowest_rate: float) -> Trial:
        """It gives up on a recipe once that would answer more slowly than this."""
        own, kind = self._evaluator(recipe), kind_named(recipe.manifest.kind)
        engine = ExportSpec.of(recipe.format, recipe.options).engine(own.session.index)
        assert engine
        served = own.through(engine.for_top(own.k), recipe.format)
        if not (name := served.setting):
            return Trial(recipe, recall := served.run()["recall"], 0, recall >= self._aim)

        def for_all(value: int) -> float:
            return kind.setting_for_all_rows(value, self.rows / self._total, self._nearest)

        most, recalls = recipe.engine.values(own.k)[-1], list[float]()
        values = [value for value in served.values if for_all(value) <= most] or served.values[:1]
        for value in [*values[4:-1:5], values[-1]]:  # as `calibrate` steps, so it reuses these runs
            recalls.append(served.run(**{name: value})["recall"])
            if recalls[-1] >= self._aim:
                served.values = values
                run = served.calibrate(self._options.recall)
                return Trial(recipe, run["recall"], for_all(run[name]), True)
            gains = np.diff(recalls[-3:])
            levels_off = len(gains) == 2 and gains[1] < min(
                gains[0] / 2, (self._aim - recalls[-1]) / 2
            )
            if levels_off or recipe.rate(for_all(value)) < slowest_rate:
                break
        return Trial(recipe, recalls[-1], for_all(value), False)

    def _evaluator(self, recipe: Recipe) -> RecallEvaluator:
        if (key := key_of(recipe.manifest.kind, recipe.params)) not in self._evaluators:
            budget, evaluation = (
                self._runner.budget,
                Evaluation(self._drawn.queries, self._options.k),
            )
            session = SearchSession(*self._built(recipe), budget, budget.device)
            self._evaluators[key] = self.enter_context(evaluating_here(session, evaluation))
        return self._evaluators[key]

    def _built(self, recipe: Recipe) -> tuple[StoredIndex, list[np.ndarray]]:
        """A model is trained on the sample alone, or it would favour these queries."""
        kind, sample = kind_named(recipe.manifest.kind), self._drawn.rows
        lists = max(recipe.params.get(name, 1) for name in ("n_lists", "n_leaves"))
        share = min(self._searched / self._total, (len(sample) / _ROWS_PER_LIST / lists) ** 2)
        params = kind.params(
            metric=self._options.metric, **kind.scaled_to_sample(recipe.params, share)
        )
        apart = bool(kind.model and len(self._near))
        sources = [sample, self._near] if apart else [np.concatenate([sample, self._near])]
        path = Path(self.enter_context(TemporaryDirectory()), "index")
        index = self._written(new_index(sources[0], path, params, BuildOptions()))
        if apart:
            index = self._written(extended_index(path, self._near, ExtendOptions()))
        return index, sources

    def _written(self, change: Change) -> StoredIndex:
        with change.transaction() as transaction:
            return write_index(change.compare(change, self._runner), transaction, self._runner)
