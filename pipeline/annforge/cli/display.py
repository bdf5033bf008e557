"""Progress on stderr, and answers on stdout."""

from __future__ import annotations

import json
import shlex
import sys
import textwrap
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeAlias

import click

from ..indexes import KINDS, kind_named
from ..runtime.plan import Progress

Report: TypeAlias = dict[str, Any]
_LOG_EVERY_SECONDS = 30


@contextmanager
def progress() -> Iterator[Progress]:
    """Shows bars on a terminal, and plain lines in a log."""
    if not sys.stderr.isatty():
        yield _LogLines()
        return
    from rich import console
    from rich import progress as bars

    columns = (
        "{task.description}",
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeElapsedColumn(),
    )
    with bars.Progress(*columns, console=console.Console(stderr=True)) as shown:
        running: dict[str, Any] = {}  # stages may run side by side, and a name may come again

        def advance(stage: str, done: int, total: int) -> None:
            if stage not in running:
                running[stage] = shown.add_task(stage, total=total)
            shown.update(running.pop(stage) if done == total else running[stage], completed=done)

        yield advance


class _LogLines:
    def __init__(self) -> None:
        self._running: dict[str, tuple[float, float]] = {}  # when each began, and was last told of

    def __call__(self, stage: str, done: int, total: int) -> None:
        now, running = time.monotonic(), self._running
        if stage not in running:
            running[stage] = now, now
            if done:
                click.echo(f"{stage}: {done}/{total} tasks were done earlier", err=True)
        elif done == total or now - running[stage][1] >= _LOG_EVERY_SECONDS:
            running[stage] = running[stage][0], now
            click.echo(f"{stage}: {done}/{total} tasks, {now - running[stage][0]:.1f} s", err=True)
        if done == total:
            del running[stage]


def show(report: Report, in_words: Callable[[Report], str], as_json: bool) -> None:
    click.echo(json.dumps(report) if as_json else in_words(report))


def built(report: Report, verb: str = "Built the") -> str:
    lines = [
        f"{verb} {report['kind']} index of {report['rows']:,} x {report['dim']} "
        f"({report['metric']}) on {report['device']} "
        f"in {sum(report['seconds'].values()):.1f} s: {report['path']}"
    ]
    if "evaluation" in report:
        lines.append(evaluated(report["evaluation"]))
    lines += map(exported, report["exports"])
    if "published" in report:
        lines.append(f"The current version is {report['published']['path']}")
    return "\n".join(lines)


def tuned(report: Report) -> str:
    return "\n".join(
        [
            *report["tried"],
            f"{report['reason']}.",
            f"Next: annforge run {shlex.quote(report['job'])}",
        ]
    )


def ingested(report: Report) -> str:
    return f"Wrote {report['rows']:,} x {report['dim']} {report['dtype']}: {report['path']}"


def verified(report: Report) -> str:
    verdict = "is whole" if report["ok"] else "is DAMAGED:"
    return "\n  ".join([f"The {report['what']} {report['path']} {verdict}", *report["problems"]])


def exported(report: Report) -> str:
    code = textwrap.indent(report["how_to_open"], "    ")
    return f"Exported {report['format']}. To use it there:\n\n{code}\n"


def evaluated(report: Report) -> str:
    settings = {kind_named(name).search_setting for name in KINDS}
    return (
        f"recall@{report['k']}: {report['recall']:.4f} over {report['queries']:,} queries, "
        f"at {report['queries_per_second']:,.0f} a second"
        + "".join(f", with {key} {report[key]}" for key in report if key in settings)
        + (f"\nWrote {report['report']}" if "report" in report else "")
    )


def searched(report: Report) -> str:
    return f"Wrote {report['k']} results for each of {report['queries']:,} queries: {report['out']}"


def ran(report: Report) -> str:
    return "\n".join(map(built, report["builds"]))


def examined(report: Report) -> str:
    gpus = {f"cuda:{number}": gpu for number, gpu in enumerate(report["gpus"])}
    lines = [described({"cpu": report["cpu"], **gpus, "versions": report["versions"]}), ""]
    if "no_gpu" in report:
        lines.append(f"No GPU: {report['no_gpu']}")
    for run in report["checks"]:
        verdict = f"{len(run['failed'])} checks FAILED" if run["failed"] else "all checks passed"
        lines.append(
            f"{run['device']}: {verdict}, {len(run['kernels'])} kernels, {run['seconds']} s"
        )
        lines += [f"  {check}: {problem}" for check, problem in run["failed"].items()]
        if timings := run.get("timings"):
            lines.append(described({"timings": timings}, "  "))
    return "\n".join(lines)


def _brief(item: Any) -> str:
    if isinstance(item, dict):
        return ", ".join(
            f"{key} {value}" for key, value in item.items() if value and key != "identity"
        )
    return str(item)


def described(report: Report, indent: str = "") -> str:
    width, lines = max(map(len, report), default=0), []
    for key, value in report.items():
        if isinstance(value, dict):
            lines += [f"{indent}{key}", described(value, indent + "  ")]
        else:
            text = "; ".join(map(_brief, value)) if isinstance(value, list) else value
            lines.append(f"{indent}{key:<{width}}  {'-' if text in (None, '') else text}")
    return "\n".join(lines)
