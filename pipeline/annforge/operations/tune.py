"""Tries build and search settings on a sample, and writes a job file with the best."""

from __future__ import annotations

import json
import math
import os
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from pydantic import Field

from ..errors import InputError, quietly
from ..indexes import kind_named, kind_spelled
from ..kernels.arrays import Host
from ..runtime.budget import format_bytes, parse_size
from ..runtime.cluster import DeviceChoice, Resources, start
from ..runtime.plan import Progress, task_rng
from ..runtime.runner import Runner, local_kernels
from ..stages.metrics import bad_rows
from ..storage.blocks import Blocks, most_block_rows
from ..storage.files import PathLike, PathText, free_file, write_file
from ..storage.sources import Source, open_source
from .build import Builder, BuildOptions
from .finder import Finder, Request
from .recall import Trial

_MARK = "# Written by annforge tune."
_QUERIES, _BLOCKS = 500, 64
_SHARE, _FEWEST_ROWS, _MOST_VALUES = 0.08, 4000, 2**26
# How the cost of a query grows with the rows, roughly: graphs slowly, and lists much faster.
_GROWTH = {"vamana": 0.1, "cagra": 0.1, "flat": 1.0}
_LIST_GROWTH = 0.35
_AUTO = ("vamana", "ivf-sq", "ivf-pq")


class TuneOptions(DeviceChoice):
    recall: float = Field(0.95, gt=0, le=1, description="The recall at k to reach.")
    k: int = Field(10, ge=1, le=1000, description="Results per query.")
    max_size: int | str | None = Field(None, description="The most that the index may take.")
    metric: str = Field("l2", description="As for a build.")
    queries: PathText | None = Field(None, description="Typical queries. Default: rows of SOURCE.")
    array: str | None = Field(None, description="As for a build.")
    ids: str | None = Field(None, description="Passed on to the job.")
    on_bad_row: str | None = Field(None, description="Passed on to the job.")
    overwrite: bool = Field(False, description="Replace a job file that tune did not write.")


@dataclass
class _Candidate:
    kind: str
    params: dict[str, Any]  # for all the rows
    size: int
    search: dict[str, Any]
    recall: float = 0
    rate: float = 0  # expected, for all the rows


def tune(
    kind: str, given: Any, out: PathLike, options: TuneOptions, progress: Progress | None
) -> dict[str, Any]:
    source = open_source(given, options.array)
    if not source.path:
        raise InputError("a job file needs its source's path; save the vectors first")
    BuildOptions(on_bad_row=options.on_bad_row or "fail")
    kinds = _AUTO if kind.lower() == "auto" else (kind_spelled(kind),)
    candidates = _fitting(
        [each for name in kinds for each in _candidates(name, source, options)], options
    )
    if len(kinds) > 1:  # one of each, and the smaller kinds only where a size limit may need them
        candidates = list({each.kind: each for each in reversed(candidates)}.values())[::-1][:2]
    job, (rows, queries) = free_file(out, _MARK, options.overwrite), _sample(source, options)
    with start(Resources(device=options.device), None, None) as runner, quietly():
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
    write_file(job, _job_text(best, candidates, reason, source, job.name, options).encode())
    return {
        "job": str(job),
        "kind": best.kind,
        "params": best.params,
        "reason": reason,
        "tried": list(map(_summary, candidates)),
    }


def _candidates(name: str, source: Source, options: TuneOptions) -> Iterator[_Candidate]:
    """Within a kind, the likeliest comes first."""
    kind, dim = kind_named(name), source.dim
    lists = [
        max(1, min(source.rows // 20, round(factor * math.sqrt(source.rows))))
        for factor in (2, 1, 4)
    ]
    widths = [width for width in (2, 4, 8, 16, 32) if dim % width == 0] or [1]
    choices: dict[str, list[dict[str, Any]]] = {
        "flat": [{}],
        "vamana": [{"graph_degree": degree, "visited_size": 2 * degree} for degree in (32, 64, 16)],
        "cagra": [{"graph_degree": degree} for degree in (32, 64, 16)],
        "ivf-flat": [{"n_lists": count} for count in lists],
        "ivf-sq": [{"n_lists": count} for count in lists],
        "ivf-pq": [{"n_lists": lists[0], "pq_dim": dim // width} for width in widths],
        "scann": [
            {
                "n_leaves": min(lists[0], 50_000),
                "pq_bits": 4,
                "pq_dim": width,
                "reordering_bf16": keep,
            }
            for keep in (True, False)
            for width in widths[:3]
        ],
    }
    if name not in choices:
        raise InputError(
            f"{name} has no search to tune; build it with the graph_degree that you need"
        )
    for params in choices[name]:
        fitted = kind.fit(kind.params(metric=options.metric, **params), source, [])
        yield _Candidate(name, params, kind.stored_bytes(fitted, source), {})


def _fitting(candidates: list[_Candidate], options: TuneOptions) -> list[_Candidate]:
    most = math.inf if options.max_size is None else parse_size(options.max_size, "max_size")
    if not (fitting := [each for each in candidates if each.size <= most]):
        least = format_bytes(min(each.size for each in candidates))
        raise InputError(
            f"the smallest index would take {least}; raise --max-size, or choose ivf-pq"
        )
    return fitting if len({each.kind for each in candidates}) > 1 else fitting[:3]


def _sample(source: Source, options: TuneOptions) -> tuple[Host, Any]:
    """Rows from all over the source, and queries that are not among them."""
    rng, blocks = task_rng(0, "tune"), Blocks.even(source.rows, most_block_rows(source.dim))
    wanted = (
        min(max(int(_SHARE * source.rows), _FEWEST_ROWS), _MOST_VALUES // source.dim) + _QUERIES
    )
    chosen, parts = np.unique(np.linspace(0, len(blocks) - 1, _BLOCKS).round()).astype(int), []
    for block in chosen.tolist():
        rows = source.tolerant().read(*blocks[block])
        rows = rows[np.sort(rng.permutation(len(rows))[: -(-wanted // len(chosen))])]
        parts.append(
            np.delete(rows, bad_rows(local_kernels("cpu"), rows, options.metric)[0], axis=0)
        )
    sample = rng.permutation(np.concatenate(parts).astype(source.dtype))
    if len(sample) < 100:
        raise InputError(f"{source.name} has too few good rows to tune on; build a flat index")
    held = min(_QUERIES, len(sample) // 10)
    if options.queries is None:
        return sample[held:], sample[:held]
    queries = open_source(options.queries, name="the queries")
    return sample, queries.read(0, min(queries.rows, _QUERIES))


def _try(
    candidate: _Candidate,
    rows: Host,
    queries: Any,
    total: int,
    options: TuneOptions,
    runner: Runner,
) -> None:
    kind, share, params = kind_named(candidate.kind), len(rows) / total, dict(candidate.params)
    for name in {"n_lists", "n_leaves"} & params.keys():
        params[name] = max(1, round(params[name] * math.sqrt(share)))
    with tempfile.TemporaryDirectory() as folder:
        builder = Builder(
            rows, folder, kind.params(metric=options.metric, **params), BuildOptions()
        )
        index = builder.run(builder.manifest(runner.budget), runner)
        finder = Finder(index, [rows], runner.budget, runner.budget.device)
        refining = not kind.lossless and not params.get("reordering_bf16")
        spare = (1 - options.recall) / 3  # more rows lie closer together, and codes lose more
        for search in ({}, {"refine": 4}, {"refine": 16}) if refining else ({},):
            trial = Trial(finder, queries, Request.checked(index, options.k, None, search))
            if not refining or 1 - trial.run(n_probes=trial.efforts()[-1])["recall"] <= spare:
                break
        run = trial.least_effort(options.recall)
    candidate.search, candidate.recall = search, run["recall"]
    candidate.rate = run["queries_per_second"] * share ** _GROWTH.get(candidate.kind, _LIST_GROWTH)


def _summary(candidate: _Candidate) -> str:
    settings = ", ".join(
        f"{name} {value}" for name, value in (candidate.params | candidate.search).items()
    )
    return (
        f"{candidate.kind} ({settings}): {format_bytes(candidate.size)}, recall "
        f"{candidate.recall:.3f}, perhaps {candidate.rate:,.0f} queries a second"
    )


def _job_text(
    best: _Candidate,
    tried: list[_Candidate],
    reason: str,
    source: Source,
    name: str,
    options: TuneOptions,
) -> str:
    ids = options.ids and (
        os.path.abspath(options.ids) if os.path.isfile(options.ids) else options.ids
    )
    keys = {
        "kind": best.kind,
        "source": str(source.path),
        "array": options.array,
        "ids": ids,
        "on_bad_row": options.on_bad_row,
        "index": f"{name.removesuffix('.toml')}-index",
        "metric": options.metric,
        **best.params,
        "min_recall": options.recall,
        **{
            f"evaluate.{key}": value
            for key, value in {"k": options.k, "queries": options.queries, **best.search}.items()
        },
    }
    notes = [
        f"{reason}.",
        *map(_summary, tried),
        "The build finds and stores the search setting that meets min_recall.",
    ]
    lines = [_MARK, *(f"# {' '.join(note.split())}" for note in notes), ""]
    lines += [
        f"{key} = {json.dumps(value, ensure_ascii=False)}"
        for key, value in keys.items()
        if value is not None
    ]
    return "\n".join(lines).replace("\x7f", "\\u007f") + "\n"
