"""Chooses the index that annforge's own search answers from fastest."""

from __future__ import annotations

import tempfile
from typing import Any

from ...errors import InputError
from ...indexes import KINDS, kind_named
from ...kernels.arrays import Host
from ...runtime.plan import Progress
from ...runtime.runner import Runner
from ...storage.sources import Source
from ..changes.build import new_index
from ..changes.options import BuildOptions
from ..changes.write import write_index
from ..recall.evaluator import evaluating_here
from ..recall.stages import Evaluation
from ..session import SearchSession
from .candidates import Candidate, candidates_of, summary, within_size
from .job_text import Choice
from .options import TuneOptions
from .sample import drawn_sample

_QUERIES, _SHARE, _FEWEST_ROWS, _MOST_VALUES = 500, 0.08, 4000, 2**26


def choose_for_search(
    kind: str | None, source: Source, options: TuneOptions, runner: Runner, progress: Progress
) -> Choice:
    kinds = [kind] if kind else _auto_kinds()
    candidates = within_size(
        [each for name in kinds for each in candidates_of(name, source, options)], options
    )
    if len(kinds) > 1:  # one of each, and the smaller kinds only where a size limit may need them
        candidates = list({each.kind: each for each in reversed(candidates)}.values())[::-1][:2]
    wanted = min(max(int(_SHARE * source.rows), _FEWEST_ROWS), _MOST_VALUES // source.dim)
    rows, queries, _ = drawn_sample(source, wanted, _QUERIES, options, runner)
    progress("tune", 0, len(candidates))
    for done, candidate in enumerate(candidates, 1):
        _try(candidate, rows, queries, source.rows, options, runner)
        progress("tune", done, len(candidates))
    if not (passing := [each for each in candidates if each.recall >= options.recall]):
        most = max(each.recall for each in candidates)
        raise InputError(
            f"the best recall on a sample was {most:.3f}; lower --recall, or allow a larger index"
        )
    best = max(passing, key=lambda each: each.rate)
    reason = (
        f"{best.kind} is expected to answer fastest at recall {options.recall}, "
        f"of those tried on {len(rows):,} rows"
    )
    reason += f" that take at most {options.max_size}" if options.max_size else ""
    return Choice(best.kind, best.params, best.search, reason, list(map(summary, candidates)))


def _auto_kinds() -> list[str]:
    ranks = {name: kind_named(name).auto_tune_rank or 0 for name in KINDS}
    return sorted(filter(ranks.get, ranks), key=ranks.__getitem__)


def _try(
    candidate: Candidate, rows: Host, queries: Any, total: int, options: TuneOptions, runner: Runner
) -> None:
    kind, share = kind_named(candidate.kind), len(rows) / total
    params = kind.scaled_to_sample(candidate.params, share)
    with tempfile.TemporaryDirectory() as folder:
        change = new_index(
            rows, folder, kind.params(metric=options.metric, **params), BuildOptions()
        )
        with change.transaction() as transaction:
            index = write_index(change, transaction, runner)
        session = SearchSession(index, [rows], runner.budget, runner.budget.device)
        steps = kind.refine_steps(params)
        spare = (1 - options.recall) / 3  # more rows lie closer together, and codes lose more
        with evaluating_here(session, Evaluation(queries, options.k)) as trial:
            widest = {trial.setting: trial.values[-1]} if trial.setting else {}
            for search in steps:
                if search is steps[-1] or 1 - trial.run(**search, **widest)["recall"] <= spare:
                    break
            run = trial.calibrate(options.recall, **search)
    candidate.search, candidate.recall = search, run["recall"]
    candidate.rate = run["queries_per_second"] * share**kind.query_cost_exponent
