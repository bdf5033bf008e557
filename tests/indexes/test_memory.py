"""A build's predicted memory bounds what it measures, and is not far above it."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

import annforge
from tests.support import GRAPHS, PARAMS, embeddings

MIB = 2**20
# Rows of 1 KiB: enough for the stages' own memory to outweigh the interpreter's.
ROWS = dict.fromkeys(PARAMS, 200_000) | dict.fromkeys((*GRAPHS, "nn-descent"), 120_000)
FLAGS = {
    "ivf-flat": "--kmeans-n-iters 2",
    "ivf-sq": "--kmeans-n-iters 2",
    "ivf-pq": "--kmeans-n-iters 2 --pq-bits 4",
    "ivf-rabitq": "--kmeans-n-iters 2 --bits-per-dim 4",
    "scann": "--kmeans-n-iters 2 --pq-bits 4",
    "nn-descent": "--graph-degree 8",
    "cagra": "--graph-degree 16 --shard-rows 60000",
}
# The command on two cores, on any machine. It exits with 3 if it had to compile a kernel.
COMMAND = """
import os, sys
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
from numba.core.event import install_recorder
from annforge.cli import main

with install_recorder("numba:compile") as compiled:
    try:
        main(sys.argv[1:])
    except SystemExit as ended:
        sys.exit(ended.code or 3 * bool(compiled.buffer))
"""


def memory_of_build(kind, folder):
    """Compiling takes memory that no plan counts, so a build that compiles is run again."""
    source, flags = folder / "base.npy", FLAGS.get(kind, "").split()
    np.save(source, np.tile(embeddings(ROWS[kind])[0], 8))
    for index in (folder / "first", folder / "second"):
        line = ["build", kind, source, index, "--device", "cpu", *flags]
        status = subprocess.run([sys.executable, "-c", COMMAND, *line], timeout=300).returncode
        if status != 3:
            break
    assert status == 0
    return annforge.info(index)["memory"]


@pytest.mark.skipif(sys.platform != "linux", reason="it chooses its cores as Linux does")
@pytest.mark.parametrize("kind", PARAMS)
def test_each_stage_stays_under_its_prediction(kind):
    with TemporaryDirectory() as folder:  # pytest would keep these large files
        memory = memory_of_build(kind, Path(folder))
    if kind != "flat":  # which holds only a block at a time
        assert memory["measured"] > 250 * MIB
    at_once = 2 if "--shard-rows" in FLAGS.get(kind, "") else 1  # whose peaks need not coincide
    assert memory["predicted"] < 1.5 * at_once * memory["measured"] + 128 * MIB
    too_low = [
        f"{name}: {stage['measured'] // MIB} MiB measured, {stage['predicted'] // MIB} predicted"
        for name, stage in memory["stages"].items()
        if stage["measured"] > stage["predicted"]
    ]
    assert not too_low, "\n".join(too_low)
