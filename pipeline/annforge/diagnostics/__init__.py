"""Describes this machine, proves its kernels against plain NumPy on each device, and times them."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np

from ..kernels import Device
from ..kernels.probe import NoGpuError, count_gpus
from ..runtime.plan import Progress
from ..runtime.runner import local_kernels
from . import machine
from .checks import CHECKS, DTYPES
from .mirror import Mirror
from .timings import Build, time_builds

_ROWS_ON_A_GPU = 200_000


def examine(
    device: str, rows: int | None, build: Build, progress: Progress | None
) -> dict[str, Any]:
    """`device` is cpu, cuda, or auto for all that are here."""
    report: dict[str, Any] = {"cpu": machine.processor(), "versions": machine.versions()}
    report["gpus"], report["checks"] = [], []
    if device != "cuda":
        report["checks"].append(_run_checks("cpu", "cpu", progress))
    try:
        for number in range(count_gpus() if device != "cpu" else 0):
            with machine.gpu(number) as facts:
                report["gpus"].append(facts | {"fused_kernel": _try_fused_kernel()})
                report["checks"].append(_run_checks(f"cuda:{number}", "cuda", progress))
    except NoGpuError as error:
        if device == "cuda":
            raise
        report["no_gpu"] = str(error)
    for run in report["checks"]:  # a build takes the first GPU
        on_gpu, name = run["device"] == "cuda:0", f"time {run['device']}"
        count = _ROWS_ON_A_GPU * on_gpu if rows is None else rows
        if count and (on_gpu or run["device"] == "cpu") and not run["failed"]:
            tell = partial(progress or (lambda *_: None), name)
            try:
                run["timings"] = time_builds(build, "cuda" if on_gpu else "cpu", count, tell)
            except Exception as error:  # any fault of the device belongs in the report
                run["failed"]["builds"] = _in_short(error)
    return {**report, "ok": not any(each["failed"] for each in report["checks"])}


def _run_checks(name: str, device: Device, progress: Progress | None) -> dict[str, Any]:
    began, failed, ran = time.perf_counter(), {}, set[str]()
    tell = progress or (lambda *_: None)
    tell(f"check {name}", 0, len(CHECKS))
    for done, (title, check) in enumerate(CHECKS.items(), 1):
        for seed, dtype in enumerate(DTYPES):
            try:
                check(Mirror(local_kernels(device), ran), np.random.default_rng(seed), dtype)
            except Exception as error:  # a wrong answer, or any fault of the device
                failed[f"{title} ({dtype})"] = _in_short(error)
        tell(f"check {name}", done, len(CHECKS))
    seconds = round(time.perf_counter() - began, 1)
    return {"device": name, "kernels": sorted(ran), "failed": failed, "seconds": seconds}


def _try_fused_kernel() -> dict[str, Any]:
    """A fault here fails no check, since builds then use cuBLAS."""
    from ..kernels.cuda.trial import run_trial

    try:
        verdict = run_trial()
    except Exception as error:  # of cuBLAS, which the checks will show too
        return {"problem": f"was not tried: {_in_short(error)}"}
    return {"chosen": verdict.chosen, **verdict._asdict()}


def _in_short(error: Exception) -> str:
    return " ".join(str(error).split())[:300]
