"""The real NVRTC compiles every kernel, and real CuPy launches them within every GPU's limits."""

import json
import os
import subprocess
import sys

import pytest

from annforge.kernels.cuda import sources
from tests.cuda.nvrtc import compiled, compiled_file
from tests.support import ROOT

pytestmark = pytest.mark.xdist_group("nvrtc")  # so that each file is compiled once
FILES = sorted(file.name for file in sources.FOLDER.glob("*.cu"))
ARCHITECTURES = "sm_75", "sm_80", "sm_90", "sm_100"
SHARED_BYTES = 48 * 1024  # for a block, on all of them, unless it asks for more
# The most launches of annforge's own kernels, for a call at the size that a build makes it.
BUDGETS = {"leaves, fused": 1, "leaves, cublas": 60, "assignment, fused": 1, "prune 64": 1}


@pytest.mark.parametrize("architecture", ARCHITECTURES)
@pytest.mark.parametrize("file", FILES)
def test_every_instance_compiles_with_no_spill(file, architecture):
    code, names = sources.source(file), sources.instances(file)
    assert len({name.partition("<")[0] for name in names}) == code.count("__global__")
    outside = compiled_file(file, architecture).bytes_outside_registers
    assert len(outside) >= len(names) and not any(outside)  # pow() is listed too


def test_a_spill_would_be_seen():
    code = """__global__ void __launch_bounds__(1024, 2) crowded(volatile float* x) {
      float held[100];
      _Pragma("unroll") for (int i = 0; i < 100; i++) held[i] = x[i];
      _Pragma("unroll") for (int i = 0; i < 100; i++) x[i] = held[99 - i];
    }"""
    assert compiled(code, ("crowded",), "sm_80").bytes_outside_registers[0] > 0


@pytest.mark.parametrize("architecture", ARCHITECTURES)
def test_the_fused_kernel_runs_on_integer_tensor_cores(architecture):
    shape = "m8n8k16" if architecture == "sm_75" else "m16n8k32"
    instruction = f"mma.sync.aligned.{shape}.row.col.s32.s8.s8.s32"
    assert instruction in compiled_file("fused.cu", architecture).ptx


def over_the_limits(*faults):
    """The calls in `real_sizes.py` that break a limit or a budget."""
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-m", "tests.cuda.real_sizes", *faults]
    calls = json.loads(subprocess.check_output(command, env=environment, timeout=300))
    assert BUDGETS.keys() <= calls.keys() and all(calls.values())
    static = {
        (name, each): size
        for file in FILES
        for each in ARCHITECTURES
        for name, size in compiled_file(file, each).static_shared.items()
    }
    return {
        call
        for call, launches in calls.items()
        for name, blocks, dynamic in launches
        if dynamic + max(static[name, each] for each in ARCHITECTURES) > SHARED_BYTES
        or blocks >= 2**31
        or len(launches) > BUDGETS.get(call, len(launches))
    }


def test_launches_at_real_sizes_and_at_the_extremes():
    assert not over_the_limits()


def test_faults_at_those_sizes_would_be_seen():
    """The beam breaks the limit only with its kernel's static shared memory."""
    faults = (
        "launch.SHARED_BYTES=2**20",
        "search.WIDEST_SHARED_BEAM=1024",
        "memory.LARGEST_TILE=2**22",
    )
    assert over_the_limits(*faults) >= {"prune 1024", "k 2048", "beam 1024", "leaves, cublas"}
