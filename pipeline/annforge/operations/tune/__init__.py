"""Tries build and search settings on a sample, and writes a job file with the best."""

from __future__ import annotations

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from ...errors import InputError, notice, quietly
from ...indexes import KINDS, kind_named, kind_spelled
from ...kernels.arrays import Host
from ...runtime.cluster import Resources, start
from ...runtime.plan import Progress
from ...runtime.runner import Runner, local_kernels
from ...stages.metrics import bad_rows
from ...stages.sample import Sample
from ...storage.blocks import Blocks, most_block_rows
from ...storage.files import PathLike, free_file, write_file
from ...storage.scratch import Scratch
from ...storage.sources import Source, open_source
from ..changes.build import new_index
from ..changes.options import BuildOptions
from ..changes.write import write_index
from ..recall.evaluator import evaluating_here
from ..recall.stages import Evaluation
from ..session import SearchSession
from .candidates import Candidate, candidates_of, summary, within_size
from .job_text import MARK, job_text
from .options import TuneOptions

__all__ = ["TuneOptions", "tune"]
_QUERIES, _BLOCKS = 500, 64
_SHARE, _FEWEST_ROWS, _MOST_VALUES = 0.08, 4000, 2**26


def tune(
    kind: str, given: Any, out: PathLike, options: TuneOptions, progress: Progress | None
) -> dict[str, Any]:
    source = open_source(given, options.array)
    notice(*source.notices)
    if not source.path:
        raise InputError("a job file needs its source's path; save the vectors first")
    BuildOptions(on_bad_row=options.on_bad_row or "fail")
    kinds = _auto_kinds() if kind.lower() == "auto" else [kind_spelled(kind)]
    candidates = within_size(
        [each for name in kinds for each in candidates_of(name, source, options)], options
    )
    if len(kinds) > 1:  # one of each, and the smaller kinds only where a size limit may need them
        candidates = list({each.kind: each for each in reversed(candidates)}.values())[::-1][:2]
    job = free_file(out, MARK, options.overwrite)
    with start(Resources(device=options.device), None, lambda *_: None) as runner, quietly():
        rows, queries = _sample(source, options, runner)
        for done, candidate in enumerate([None, *candidates]):
            if candidate:
                _try(candidate, rows, queries, source.rows, options, runner)
            if progress:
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
    write_file(job, job_text(best, candidates, reason, source, job.name, options).encode())
    return {
        "job": str(job),
        "kind": best.kind,
        "params": best.params,
        "reason": reason,
        "tried": list(map(summary, candidates)),
    }


def _auto_kinds() -> list[str]:
    ranks = {name: kind_named(name).auto_tune_rank or 0 for name in KINDS}
    return sorted(filter(ranks.get, ranks), key=ranks.__getitem__)


def _sample(source: Source, options: TuneOptions, runner: Runner) -> tuple[Host, Any]:
    """Rows from all over the source, and queries that are not among them."""
    blocks, tolerant = Blocks.even(source.rows, most_block_rows(source.dim)), source.tolerant()
    chosen = np.unique(np.linspace(0, len(blocks) - 1, _BLOCKS).round()).astype(int).tolist()
    joined = Blocks(source.rows - (len(blocks) - len(chosen)) * blocks.size, blocks.size)

    def read(start: int, _: int) -> tuple[Host, Host]:
        """Only the chosen blocks are sampled, as if they lay end to end."""
        block = blocks[chosen[start // blocks.size]]
        return np.arange(*block), tolerant.read(*block)

    wanted = min(max(int(_SHARE * source.rows), _FEWEST_ROWS), _MOST_VALUES // source.dim)
    with tempfile.TemporaryDirectory() as folder:
        drawn = Sample(Scratch(Path(folder)), "tune", joined, source.dim, tolerant.dtype, seed=0)
        runner.run([drawn.stage("sample", read, wanted + _QUERIES, source.chunk_bytes)])
        sample = drawn.load()[1]
    bad = bad_rows(local_kernels("cpu"), sample, options.metric)[0]
    sample = np.delete(sample, bad, axis=0).astype(source.dtype, copy=False)
    if len(sample) < 100:
        raise InputError(f"{source.name} has too few good rows to tune on; build a flat index")
    held = min(_QUERIES, len(sample) // 10)
    if options.queries is None:
        return sample[held:], sample[:held]
    queries = open_source(options.queries, name="the queries")
    return sample, queries.read(0, min(queries.rows, _QUERIES))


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
