"""What the host does beside a GPU, measured with the stand-in of `modelled_gpu.py`."""

import json
import os
import subprocess
import sys

from . import earlier, synthetic

_CASES = {  # rows, parameters, and the number of shards where memory would make only one
    "vamana": (10**6, {}, 8),
    "ivf-pq": (3 * 10**6, {}, None),
    "scann": (3 * 10**6, {"n_leaves": 2000, "pq_dim": 4}, None),
}
_DEVICE_SHARES = 0.3, 1, 3  # of the host's time. An A100 should be near the first.


def gpu_host(chosen, work):
    """A build's time over the larger of its host's and its device's, and the host's time a row."""
    then = earlier.checked_out(work)
    for kind, (rows, settings, shards) in _CASES.items():
        if chosen.wants(kind):
            rows = chosen.rows or rows
            options = {"shard_rows": -(-rows // shards)} if shards else {}
            job = kind, synthetic.cached_rows(rows), work / "index", settings, options
            (before,) = _runs(then, *job, [])  # with a device that takes no time
            now, *waiting = _runs(earlier.ROOT / "pipeline", *job, _DEVICE_SHARES)
            yield {
                "kind": kind,
                "host ns a row, then": 1e9 * before["host"] / rows,
                "now": 1e9 * now["host"] / rows,
                "ratio": now["host"] / before["host"],
                **{
                    f"device at {share}": run["wall"] / max(run["host"], run["device"])
                    for share, run in zip(_DEVICE_SHARES, waiting, strict=True)
                },
            }


def _runs(code, *job):
    command = [sys.executable, "-m", "benchmarks.modelled_gpu", json.dumps(job, default=str)]
    environment = os.environ | {"PYTHONPATH": str(code), "OPENBLAS_NUM_THREADS": "1"}
    return json.loads(subprocess.check_output(command, env=environment, cwd=earlier.ROOT))
