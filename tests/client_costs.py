"""What a job with two workers, a gate and an export costs its client. Run it as a script:

python -m tests.client_costs FOLDER KIND zarr|dask ROWS...
"""

import json
import resource
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import psutil

import annforge

EXPORTS = {"vamana": "diskann-ssd", "scann": "scann"}
_WRITE = """
import sys, zarr
from tests.support import embeddings
zarr.create_array(sys.argv[1], data=embeddings(int(sys.argv[2]), 64)[0], chunks=(8192, 64))
"""


@contextmanager
def counting_bytes():
    """Gives a function for the bytes that this process has read from files and sockets."""
    process, received, receive = psutil.Process(), [0], socket.socket.recv_into

    def counted(*arguments):
        received[0] += (size := receive(*arguments))
        return size

    before = process.io_counters().read_chars
    with mock.patch.object(socket.socket, "recv_into", counted):
        yield lambda: received[0] + process.io_counters().read_chars - before


def gated_build(source, folder, params, **where):
    name = EXPORTS.get(params.kind, "faiss")
    exports = {name: folder / name}
    annforge.build(source, folder / "index", params, min_recall=0.5, exports=exports, **where)


def _measure(folder, kind, form, rows):
    import dask.array

    from tests.support import PARAMS

    path = folder / f"{rows}.zarr"
    if not path.exists():  # by another process, whose memory and reads are not counted
        subprocess.run([sys.executable, "-c", _WRITE, path, rows], check=True)
    source = dask.array.from_zarr(path) * 2 if form == "dask" else path
    read, out = [], folder / f"{kind}-{form}-{rows}"
    with counting_bytes() as so_far:  # as the last task ends: then Linux adds the workers' counts
        gated_build(
            source, out, PARAMS[kind](), workers=2, progress=lambda *_: read.append(so_far())
        )
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return {"rows": int(rows), "MiB read": round(read[-1] / 2**20, 1), "peak MiB": round(peak)}


if __name__ == "__main__":
    folder, kind, form, *sizes = sys.argv[1:]
    for size in sizes if len(sizes) > 1 else ():  # a process for each
        subprocess.run([sys.executable, "-m", __spec__.name, folder, kind, form, size], check=True)
    if len(sizes) == 1:
        print(json.dumps(_measure(Path(folder), kind, form, *sizes)))
