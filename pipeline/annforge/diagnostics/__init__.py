"""Describes this machine, and proves its kernels against plain NumPy on each device."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from ..kernels import Device
from ..kernels.probe import NoGpuError, count_gpus
from ..runtime.plan import Progress
from ..runtime.runner import local_kernels
from . import machine
from .checks import CHECKS, DTYPES
from .mirror import Mirror


def examine(device: str, progress: Progress | None) -> dict[str, Any]:
    """`device` is cpu, cuda, or auto for all that are here."""
    report: dict[str, Any] = {"cpu": machine.processor(), "versions": machine.versions()}
    report["gpus"], report["checks"] = [], []
    if device != "cuda":
        report["checks"].append(_run_checks("cpu", "cpu", progress))
    try:
        for number in range(count_gpus() if device != "cpu" else 0):
            with machine.gpu(number) as facts:
                report["gpus"].append(facts)
                report["checks"].append(_run_checks(f"cuda:{number}", "cuda", progress))
    except NoGpuError as error:
        if device == "cuda":
            raise
        report["no_gpu"] = str(error)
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
                failed[f"{title} ({dtype})"] = " ".join(str(error).split())[:300]
        tell(f"check {name}", done, len(CHECKS))
    seconds = round(time.perf_counter() - began, 1)
    return {"device": name, "kernels": sorted(ran), "failed": failed, "seconds": seconds}
