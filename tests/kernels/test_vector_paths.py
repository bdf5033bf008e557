"""Every vector path that this processor can run gives the answers that the reference gives."""

import os
import subprocess
import sys
from pathlib import Path

import pytest
from numba.core.codegen import get_host_cpu_features

from annforge.kernels.cpu.isa import ISA, choose
from tests.support import ROOT

# Each path, and the features that are turned off to reach it.
WITHOUT = {
    "avx512": ("avx512vnni", "avxvnni"),
    "avx2-vnni": ("avx512", "avx10", "evex", "amx"),
    "avx2": ("avx512", "avx10", "evex", "amx", "avxvnni"),
    "portable": ("avx", "evex", "amx", "fma", "f16c", "vaes", "vpclmul", "dotprod", "sve", "i8mm"),
}
_TUNED = "nearest or prune or exact_search or pq_encode or edge_lists"


def features_for(path):
    listed = get_host_cpu_features().split(",")
    return [f"-{f[1:]}" if f[1:].startswith(WITHOUT[path]) else f for f in listed]


def narrower_paths():
    reached = (choose({f[1:] for f in features_for(p) if f.startswith("+")}).name for p in WITHOUT)
    return [path for path, name in zip(WITHOUT, reached, strict=True) if name == path != ISA.name]


@pytest.mark.parametrize("path", narrower_paths())
def test_narrower_path(path):
    here = Path(__file__).parent
    script = (
        "import sys, pytest; from annforge.kernels.cpu.isa import ISA; "
        "assert ISA.name == sys.argv[1], ISA; sys.exit(pytest.main(['-qx', *sys.argv[2:]]))"
    )
    done = subprocess.run(
        [sys.executable, "-c", script, path, here / "test_contract.py", "--cases=3", "-k", _TUNED],
        env=os.environ
        | {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ",".join(features_for(path))},
        cwd=ROOT,
        capture_output=True,
        text=True,
        timeout=400,
    )
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
