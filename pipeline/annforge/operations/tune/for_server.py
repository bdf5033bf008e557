"""Chooses the index and the export that an engine serves fastest, within its memory."""

from __future__ import annotations

import math
from typing import Any

from ...errors import InputError
from ...indexes import kind_named
from ...runtime.budget import format_bytes, parse_size
from ...runtime.plan import Progress
from ...runtime.runner import Runner
from ...storage.sources import Source
from .job_text import Choice
from .options import TuneOptions
from .recipes import Recipe, families
from .server_trials import Trial, Trials

_SHOWN, _MOST_TRIALS = 3, 12  # it goes on for longer only while nothing has passed
_WORTH_A_TRIAL, _HOPELESS = 1.15, 1 / 30  # times the best rate so far
_LUCK = 0.6  # of the least setting that another index needed


def choose_for_server(
    kind: str | None, source: Source, options: TuneOptions, runner: Runner, progress: Progress
) -> Choice:
    weighed = families(kind, source, options)
    waiting, tried = _fitting(weighed, options), list[Trial]()
    most = sum(map(len, waiting))
    with Trials(source, options, runner) as trials:
        while family := _most_promising(waiting, tried):
            progress("tune", len(tried), max(len(tried) + 1, min(most, _MOST_TRIALS)))
            tried.append(trials.run(family.pop(0), _HOPELESS * _best_rate(tried)))
            if not tried[-1].passes:
                family.clear()
    progress("tune", len(tried), len(tried))
    tried.sort(key=lambda each: (each.passes, each.rate if each.passes else each.recall))
    best, limit = tried[-1], f" in {options.serve_memory}" * (options.serve_memory is not None)
    if not best.passes:
        raise InputError(
            f"nothing can serve recall {options.recall}{limit} with a margin: the best was "
            f"{best.recall:.3f}, of {best.recipe}; {_remedy(options)}"
        )
    reason = (
        f"{best.recipe} is expected to answer fastest at recall {options.recall}{limit}. Of "
        f"{sum(map(len, weighed))} recipes, {most} fit, and the {len(tried)} likeliest were tried "
        f"on {trials.rows:,} rows"
    )
    recipe, rows = best.recipe, [_figures(each) for each in reversed(tried)]
    export = {"format": recipe.format, "options": recipe.options}
    return Choice(recipe.manifest.kind, recipe.params, {}, reason, _table(rows), export, rows)


def _remedy(options: TuneOptions) -> str:
    more = "raise --serve-memory, " * (options.serve_memory is not None)
    return f"{more}{'leave --engine out, ' * bool(options.engine)}or lower --recall"


def _fitting(weighed: list[list[Recipe]], options: TuneOptions) -> list[list[Recipe]]:
    memory, size = (
        math.inf if (given := getattr(options, name)) is None else parse_size(given, name)
        for name in ("serve_memory", "max_size")
    )
    if not any(stored := [[r for r in family if r.index_bytes <= size] for family in weighed]):
        least = format_bytes(min(family[-1].index_bytes for family in weighed))
        raise InputError(f"the smallest index would take {least}; raise --max-size")
    if not any(
        fitting := [[r for r in each if r.footprint.serving_bytes <= memory] for each in stored]
    ):
        least = format_bytes(min(each[-1].footprint.serving_bytes for each in stored if each))
        raise InputError(
            f"nothing can be served in {options.serve_memory}: the smallest export would take "
            f"{least} of RAM; raise --serve-memory"
        )
    return fitting


def _best_rate(tried: list[Trial]) -> float:
    return max((each.rate for each in tried if each.passes), default=0)


def _most_promising(waiting: list[list[Recipe]], tried: list[Trial]) -> list[Recipe] | None:
    """The family whose next recipe could be the fastest, if a trial of it is still worth making."""
    family = max(filter(None, waiting), key=lambda each: _best_hope(each[0], tried), default=None)
    passed = sum(each.passes for each in tried)
    if not family or (passed and len(tried) >= _MOST_TRIALS):
        return None
    could_win = _best_hope(family[0], tried) > _WORTH_A_TRIAL * _best_rate(tried)
    return family if could_win or passed < _SHOWN else None


def _best_hope(recipe: Recipe, tried: list[Trial]) -> float:
    """Its rate, at the least setting that trials of its like leave likely."""
    setting, least = kind_named(recipe.manifest.kind).search_setting, []
    for other, _, value, _ in (each for each in tried if each.passes):
        if kind_named(other.manifest.kind).search_setting == setting:
            same = (other.manifest.kind, other.params) == (recipe.manifest.kind, recipe.params)
            least.append((not same, value * (1 if same else _LUCK)))
    return recipe.rate(min(least)[1] if least else recipe.engine.values(10)[0])


def _figures(trial: Trial) -> dict[str, Any]:
    recipe = trial.recipe
    return {
        "name": str(recipe),
        "kind": recipe.manifest.kind,
        "params": recipe.params,
        "format": recipe.format,
        "options": recipe.options,
        "serve_memory_bytes": recipe.footprint.serving_bytes,
        "bytes": recipe.footprint.file_bytes,
        "recall": trial.recall,
        "setting": round(trial.setting),
        "queries_per_second": float(f"{trial.rate:.2g}") if trial.passes else None,
    }


def _table(rows: list[dict[str, Any]]) -> list[str]:
    """The few best; one that misses the target has no rate."""
    line = "{:>10}  {:>10}  {:>6}  {:>9}  {}".format
    lines = [line("RAM", "disk", "recall", "queries/s", "index and export")]
    for row in rows[: 2 * _SHOWN]:
        sizes, rate = (row["serve_memory_bytes"], row["bytes"]), row["queries_per_second"]
        figures = *map(format_bytes, sizes), f"{row['recall']:.3f}", f"{rate:,.0f}" if rate else "-"
        lines.append(line(*figures, row["name"]))
    return lines
