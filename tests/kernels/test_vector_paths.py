"""Every vector path gives the answers that the reference gives."""

import os
import subprocess
import sys
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from numba.core.codegen import get_host_cpu_features

from annforge.kernels import cpu
from annforge.kernels.arrays import Groups, ScalarQuantizer
from annforge.kernels.cpu.inlined.isa import ISA, choose
from tests.support import ROOT

# Each path, and the features that are turned off to reach it.
WITHOUT = {
    "avx512-vnni": ("amx",),
    "avx512": ("amx", "avx512vnni", "avxvnni"),
    "avx2-vnni": ("avx512", "avx10", "evex", "amx"),
    "avx2": ("avx512", "avx10", "evex", "amx", "avxvnni"),
    "portable": ("avx", "evex", "amx", "fma", "f16c", "vaes", "vpclmul", "dotprod", "sve", "i8mm"),
}
# The paths that many processors lack, and the features that choose them.
SPECIAL = {
    "avx512-amx": "avx512bw,avx512vnni,amx-int8",
    "avx512-vnni": "avx512bw,avx512vnni",
    "avx512": "avx512bw",
    "neon-dot": "dotprod",
}
_OF_BYTES = "nearest or prune or greedy_search or edge_lists or leaves"
# Each is as wide as a path that is tested in full, and differs only in its products of bytes.
_OTHER_PRODUCTS = "avx512-vnni", "avx512", "avx2-vnni"
_HERE = Path(__file__).parent


def features_for(path):
    listed = get_host_cpu_features().split(",")
    return [f"-{f[1:]}" if f[1:].startswith(WITHOUT[path]) else f for f in listed]


def narrower_paths():
    reached = (choose({f[1:] for f in features_for(p) if f.startswith("+")}).name for p in WITHOUT)
    return [path for path, name in zip(WITHOUT, reached, strict=True) if name == path != ISA.name]


def run_contract(script, wanted, **environment):
    arguments = "-qx", _HERE / "test_contract.py", "--cases=4", "-k", wanted
    done = subprocess.run(
        [sys.executable, *script, *arguments],
        env=os.environ | environment,
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]


@pytest.mark.parametrize("path", narrower_paths())
def test_narrower_path(path):
    script = (
        "import sys, pytest; from annforge.kernels.cpu.inlined.isa import ISA; "
        "assert ISA.name == sys.argv[1], ISA; sys.exit(pytest.main(sys.argv[2:]))"
    )
    features = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ",".join(features_for(path))}
    wanted = f"{_OF_BYTES} or exact_search or pq_encode or scann_tables"
    if path in _OTHER_PRODUCTS:
        wanted = f"({_OF_BYTES}) and -int8"
    run_contract(["-c", script, path], wanted, **features)


@pytest.mark.parametrize("path", sorted(SPECIAL.keys() - {ISA.name, *narrower_paths()}))
def test_a_path_that_this_processor_lacks(path):
    assert choose(set(SPECIAL[path].split(","))).name == path
    script, wanted = [_HERE / "lacking.py", SPECIAL[path]], f"({_OF_BYTES}) and -int8"
    run_contract(script, wanted)


@pytest.mark.skipif(not ISA.amx, reason="this processor has no AMX")
def test_a_process_that_is_refused_amx_takes_the_next_path():
    """Linux refuses a process whose stack for signals has no room for the registers."""
    script = (
        "import ctypes as c; stack = c.create_string_buffer(8192); "
        "assert c.CDLL(None).sigaltstack((c.c_size_t * 3)(c.addressof(stack), 0, 8192), None) < 1;"
        "from annforge.kernels.cpu.inlined.isa import ISA; print(ISA.name)"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "avx512-vnni\n"


def test_sums_in_sixteen_bits_are_exact_up_to_their_limits_and_beyond():
    """Rows that are just short, or just not, each in a leaf with its opposite and with zero."""
    for pair in ((79, 79), (111, 13), (80, 80), (112, 0), (127, 127), (64, 64), (64, 63), (9, 1)):
        for words, half in product((1, 2, 3, 4, 5, 399, 400), (0, 2)):
            row = np.zeros((words, 4), np.float32)
            row[:, half : half + 2] = pair
            rows = np.stack([row.ravel(), -row.ravel(), 0 * row.ravel()])
            points = cpu.scalar_quantize(
                rows, ScalarQuantizer(np.zeros(4 * words), 1.0, quantized=True)
            )
            leaf, square = Groups.in_order(np, [3]), (row**2).sum()
            expected = square * np.array([[0, 1, 4], [0, 1, 4], [0, 1, 1]])
            costs = cpu.nearest(points, leaf, points, leaf, 3).costs
            np.testing.assert_allclose(costs, expected, 2**-12)
            others = np.tile(leaf.members, (3, 1))
            costs = cpu.greedy_search(points, others, leaf.members, others, 0, 3).costs
            np.testing.assert_allclose(costs[:, :2], expected[:, 1:], 2**-22)
