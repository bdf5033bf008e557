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
from ..storage.versions import builds_of
from . import log_line

Report: TypeAlias = dict[str, Any]
_LOG_EVERY_SECONDS = 30


@contextmanager
def progress() -> Iterator[Progress]:
    """Shows bars on a terminal, and plain lines in a log."""
    if not sys.stderr.isatty():
        lines = _LogLines()
        try:
            yield lines
        except Exception:
            lines.tell_of_failure()
            raise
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
                _log(f"{stage}: {done}/{total} tasks were done earlier")
        elif done == total or now - running[stage][1] >= _LOG_EVERY_SECONDS:
            running[stage] = running[stage][0], now
            _log(f"{stage}: {done}/{total} tasks, {now - running[stage][0]:.1f} s")
        if done == total:
            del running[stage]

    def tell_of_failure(self) -> None:
        for stage in self._running:
            _log(f"{stage}: failed")


def _log(text: str) -> None:
    click.echo(log_line(text), err=True)


def show(report: Report, in_words: Callable[[Report], str], as_json: bool) -> None:
    click.echo(json.dumps(report) if as_json else in_words(report))


def built(report: Report, verb: str = "Built the", published: bool = True) -> str:
    what = f"{report['kind']} index of {report['rows']:,} x {report['dim']} ({report['metric']})"
    what += f" in {len(report['parts'])} parts" * bool(report["parts"])
    how = f"on {report['device']} in {sum(report['seconds'].values()):.1f} s"
    head = f"{verb} {what} {how}" if report["written"] else f"The {what} is up to date"
    lines = [f"{head}: {report['path']}"]
    if report["written"] and (counts := report.get("changes")):
        lines.append("Rows: " + ", ".join(f"{count:,} {name}" for name, count in counts.items()))
    if "evaluation" in report:
        lines.append(evaluated(report["evaluation"]))
    lines += map(exported, report["exports"])
    if published and "published" in report:
        lines.append(_published(report["published"]))
    return "\n".join(lines)


def _published(pointer: Report) -> str:
    lines = [
        f"{f'{name}/' if name else ''}{format}: {served(each)}"
        for name, build in builds_of(pointer).items()
        for format, each in build.get("exports", {}).items()
        if each["evaluation"]
    ]
    head = (
        "Published version"
        if pointer["outcome"] == "published"
        else "Nothing new is published. It is still version"
    )
    return (
        "\n  ".join([f"{head} {pointer['version']}", *lines])
        + f"\nThe current version is {pointer['path']}"
    )


def served(export: Report) -> str:
    """For an export that has been measured."""
    run, settings = export["evaluation"], with_settings(export["search"])
    return f"recall@{run['k']} {run['recall']:.4f} in {run['engine']}{settings}"


def with_settings(settings: Report) -> str:
    return ", with " * bool(settings) + " and ".join(
        f"{name} {value}" for name, value in settings.items()
    )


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
    head = (
        f"Exported {report['format']}"
        if report["written"]
        else f"The {report['format']} export is up to date"
    )
    recall = f": {served(report)}" if report["evaluation"] else ""
    return f"{head}{recall}. To use it there:\n\n{code}\n"


def evaluated(report: Report) -> str:
    head = f"recall@{report['k']}: {report['recall']:.4f} over {report['queries']:,} queries, "
    if "format" in report:
        how = "as {} searched it" if report["real_engine"] else "searched as {} will"
        head += how.format(report["engine"]) + with_settings(report["search"])
    else:
        settings = {kind_named(name).search_setting for name in KINDS}
        head += f"at {report['queries_per_second']:,.0f} a second in annforge"
        head += with_settings({key: report[key] for key in report if key in settings})
    curve = report.get("curve") or ()
    rows = [
        [f"{x:.4f}" if name == "recall" else f"{x:,.0f}" for name, x in point.items()]
        for point in curve
    ]
    lines = [head, *([f"\n{table([list(curve[0]), *rows])}"] if curve else [])]
    return "\n".join(lines) + (f"\nWrote {report['report']}" if "report" in report else "")


def table(rows: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)


def searched(report: Report) -> str:
    return f"Wrote {report['k']} results for each of {report['queries']:,} queries: {report['out']}"


def ran(report: Report) -> str:
    """A version that builds share is told of once, after the last of them."""
    builds = report["builds"]
    pointers = [each.get("published") for each in builds]
    return "\n".join(
        built(build, published=pointers[at] not in pointers[at + 1 :])
        for at, build in enumerate(builds)
    )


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


def described(report: Report, indent: str = "") -> str:
    width, lines = max(map(len, report), default=0), []
    for key, value in report.items():
        if isinstance(value, dict):
            lines += [f"{indent}{key}", described(value, indent + "  ")]
        else:
            text = "; ".join(map(str, value)) if isinstance(value, list) else value
            lines.append(f"{indent}{key:<{width}}  {'-' if text in (None, '') else text}")
    return "\n".join(lines)
