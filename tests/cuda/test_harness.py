"""The emulator and the stand-in can fail: planted faults are caught. And they match real CuPy."""

import os
import subprocess
import sys
from importlib import import_module

import cupy
import numpy as np
import pytest

from annforge.diagnostics.checks import CHECKS, DTYPES
from tests.cuda.fixtures import run
from tests.support import ROOT


@pytest.mark.parametrize(
    ("check", "file", "barrier"),
    [
        ("sums_by_label", "rows.cu", "__syncthreads();"),
        ("pq_encode", "quantize.cu", "__syncthreads();"),
        ("edge_lists", "edges.cu", "__syncwarp();"),
    ],
)
def test_a_missing_barrier(kernels, plant, check, file, barrier):
    plant(file, barrier, "")
    with pytest.raises((AssertionError, RuntimeError)):  # a wrong answer, or threads that part
        run(kernels, check)


@pytest.mark.parametrize("check", CHECKS)
def test_no_kernel_has_a_race(kernels, emulate, check):
    emulate(detect_races=True)
    run(kernels, check, DTYPES[list(CHECKS).index(check) % 2])


@pytest.mark.parametrize(
    ("check", "file", "old", "new", "race"),
    [
        (
            "detours",
            "greedy_search.cu",
            "atomicAdd(found + places[at], 1)",
            "found[places[at]]++",
            "race for shared",
        ),
        ("reach", "edges.cu", "atomicAdd(sizes + 1, 1)", "sizes[1]++", "race for global"),
        (
            "prune",
            "prune.cu",
            "gaps[kept] = 0;\n    __syncwarp();",
            "gaps[kept] = 0;\n    __ballot_sync(ALL, 1);",
            "lanes race",
        ),
    ],
)
def test_a_race_that_gives_the_right_answer_here(
    kernels, plant, emulate, check, file, old, new, race
):
    plant(file, old, new)
    run(kernels, check)
    emulate(detect_races=True)
    with pytest.raises(RuntimeError, match=race):
        run(kernels, check)


def test_a_shuffle_that_some_lanes_skip(kernels, plant):
    plant("rows.cu", "total = team_sum(total);", "if (lane()) total = team_sum(total);")
    with pytest.raises(RuntimeError, match="different barriers"):
        run(kernels, "points")


@pytest.mark.parametrize(
    ("old", "new"), [("i64 rows", "int rows"), ("double* out", "float* out")], ids=str
)
def test_a_wrong_argument_type(kernels, plant, old, new):
    plant("rows.cu", old, new)
    with pytest.raises(TypeError, match=r"argument \d of squared_norms<float> must be"):
        run(kernels, "points")


def test_a_host_array(kernels, monkeypatch):
    rows = import_module("annforge.kernels.cuda.rows")
    monkeypatch.setattr(rows, "put", lambda values: values)
    with pytest.raises(TypeError, match="origin of to_points must be a C-ordered array on the dev"):
        run(kernels, "points")


def test_a_copy_that_nobody_waits_for(kernels, monkeypatch):
    monkeypatch.setattr(cupy.cuda.Stream, "wait_event", lambda *_: None)
    with pytest.raises(AssertionError):
        run(kernels, "transfers")


@pytest.mark.parametrize(
    "mistake",
    [
        "np.asarray(a)", "a + np.ones(3)", "np.ones(3) * a", "cupy.where(a > 0, a, np.ones(3))",
        "a[np.arange(2)]", "a[a + 1]", "a.__setitem__(a * 0, a)", "a.__setitem__(..., np.ones(3))",
        "list(a)", "a[None] @ a", "cupy.bincount(a, a)",
    ],
)  # fmt: skip
def test_cupys_traps_raise(mistake):
    with pytest.raises((TypeError, IndexError)):
        eval(mistake, {"np": np, "cupy": cupy, "a": cupy.arange(3)})


def test_the_stand_in_offers_only_what_cupy_does():
    environment = os.environ | {"PYTHONPATH": str(ROOT), "CUDA_VISIBLE_DEVICES": ""}
    script = ROOT / "tests/cuda/beside_real_cupy.py"
    subprocess.run([sys.executable, script], env=environment, check=True, timeout=120)


def sanitized(script):
    libraries = (
        subprocess.check_output(["g++", f"-print-file-name={name}"], text=True).strip()
        for name in ("libasan.so", "libstdc++.so")
    )
    settings = {"LD_PRELOAD": " ".join(libraries), "EMULATOR_SANITIZE": "1"}
    settings["ASAN_OPTIONS"] = "detect_leaks=0:detect_stack_use_after_return=0"
    command = [sys.executable, "-c", script]
    return subprocess.run(
        command, env=os.environ | settings, capture_output=True, text=True, timeout=600
    )


def test_the_contract_holds_under_the_sanitizers():
    done = sanitized(
        "import annforge; report = annforge.doctor(device='cuda', rows=0)\n"
        "assert report['ok'] and not report['gpus'][0]['fused_kernel']['problem'], report"
    )
    assert done.returncode == 0, done.stderr[-4000:]


def test_the_sanitizer_sees_an_overrun():
    done = sanitized(
        "import cupy; from annforge.kernels.cuda.launch import launch\n"
        "launch('squared_norms', 200, cupy.ones((500, 4), 'f4'), 501, 4, cupy.empty(501))"
    )
    assert "heap-buffer-overflow" in done.stderr
