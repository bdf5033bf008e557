"""Tries build and search settings on a sample, and writes a job file with the best."""

from __future__ import annotations

from typing import Any

from ...errors import InputError, notice, quietly
from ...indexes import kind_spelled
from ...runtime.cluster import Resources, start
from ...runtime.plan import Progress
from ...storage.files import PathLike, free_file, write_file
from ...storage.sources import open_source
from ..changes.options import BuildOptions
from .for_search import choose_for_search
from .for_server import choose_for_server
from .job_text import MARK, job_text
from .options import TuneOptions

__all__ = ["TuneOptions", "tune"]


def tune(
    kind: str, given: Any, out: PathLike, options: TuneOptions, progress: Progress | None
) -> dict[str, Any]:
    source = open_source(given, options.array)
    notice(*source.notices)
    if not source.path:
        raise InputError("a job file needs its source's path; save the vectors first")
    BuildOptions(on_bad_row=options.on_bad_row or "fail")
    name = None if kind.lower() == "auto" else kind_spelled(kind)
    job = free_file(out, MARK, options.overwrite)
    choose = choose_for_server if options.for_a_server else choose_for_search
    with start(Resources(device=options.device), None, lambda *_: None) as runner, quietly():
        choice = choose(name, source, options, runner, progress or (lambda *_: None))
    write_file(job, job_text(choice, source, job.name, options).encode())
    report = {name: value for name, value in choice._asdict().items() if value is not None}
    return {"job": str(job), **report}
