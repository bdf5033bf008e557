"""Jobs whose source, index and export are all on SeaweedFS, behind the proxy."""

import os
import shutil
from collections import Counter
from contextlib import contextmanager
from unittest.mock import patch

import numpy as np
import zarr

from annforge.indexes import KINDS
from annforge.storage.files import listing, location_of, remove, write_file

from . import synthetic
from .s3 import Proxy, depth, environment, seaweed
from .watch import WatchedJob

_BUCKET, _WARM_UP_ROWS = "s3://test", 200_000
_COUNTED = {  # the kind, its parameters and the job's options
    **{kind: (kind, {}, {}) for kind in KINDS},
    "scann, AVQ": ("scann", {"partitioning_eta": 2}, {}),
    "flat, string ids": ("flat", {}, {"ids": "names"}),
}
_EXPORTS = {"vamana": "diskann-ssd", "ivf-pq": "faiss"}


def requests(chosen, work):
    """A build's requests, for few and for many shards of one size, beside what `plan` says."""
    shard_rows, (few, many) = chosen.rows or 2000, chosen.shards
    with _server() as proxy:
        sources = {
            n: _uploaded(n * shard_rows, work, shard_rows, with_ids=True) for n in (few, many)
        }
        for case, (kind, params, options) in _COUNTED.items():
            if not chosen.wants(case):
                continue
            counts, options = {}, options | {"shard_rows": shard_rows}
            for shards, source in sources.items():
                job = WatchedJob(kind, source, f"{_BUCKET}/job/index", params, options)
                plan = job.plan(trial=False)
                _, log = _logged(job, proxy)
                counts[shards] = len(log)
                read, written = sum(r.received for r in log), sum(r.sent for r in log)
                yield {
                    "case": case,
                    "shards": shards,
                    "requests": len(log),
                    "for a shard": len(log) / shards,
                    f"over those for {few}": len(log) / counts[few],
                    "MiB read": read / 2**20,
                    "MiB written": written / 2**20,
                    "plan's over these: requests": plan["requests"] / len(log),
                    "read": plan["read_bytes"] / read,
                    "written": plan["written_bytes"] / written,
                }


def latency(chosen, work):
    """A build and an export on two workers, without a delay and with one on each request."""
    with _server() as proxy:
        rows = chosen.rows or 5 * 10**6
        small, source = (_uploaded(count, work) for count in (min(rows, _WARM_UP_ROWS), rows))
        for kind, export in _EXPORTS.items():
            if not chosen.wants(kind):
                continue
            options = {"workers": 2, "exports": {export: f"{_BUCKET}/job/out"}}
            job = WatchedJob(kind, small, f"{_BUCKET}/job/index", {}, options)
            _logged(job, proxy)  # which fills the compile cache
            job.source, seconds = source, []
            for delay in (0, chosen.delay / 1000):
                spans, log = _logged(job, proxy, delay)
                seconds.append(Counter())
                for span in spans:
                    seconds[-1][span.stage] += span.ended - span.began
                seconds[-1]["outside the stages"] = job.seconds - seconds[-1].total()
                seconds[-1]["the whole job"] = job.seconds
            for stage, made in _by_stage(log, spans).items():
                quick, slow = (each[stage] for each in seconds)
                yield {
                    "kind": kind,
                    "stage": stage,
                    "requests": len(made),
                    "in series": depth(made),
                    "s": quick,
                    f"s with {chosen.delay:g} ms": slow,
                    "ratio": slow / quick,
                }


@contextmanager
def _server():
    with (
        seaweed() as port,
        Proxy(port) as proxy,
        patch.dict(os.environ, environment(proxy.endpoint)),
    ):
        yield proxy


def _uploaded(rows, work, chunk_rows=synthetic.CHUNK_ROWS, with_ids=False):
    group = zarr.create_group(folder := work / "source")
    synthetic.write_rows(folder / "vectors", rows, chunk_rows)
    if with_ids:
        names = group.create_array("names", shape=(rows,), chunks=(chunk_rows,), dtype=str)
        names[:] = np.char.mod("item-%011d", np.arange(rows))
    place = location_of(f"{_BUCKET}/{rows}.zarr")
    for name in listing(folder):
        write_file(place / name, (folder / name).read_bytes())
    shutil.rmtree(folder)
    return str(place)


def _logged(job, proxy, delay=0):
    """Its stages and its requests. What it wrote is then removed."""
    proxy.log, proxy.delay = (log := []), delay
    spans = list(job.run())
    proxy.log, proxy.delay = [], 0
    remove(location_of(f"{_BUCKET}/job"))
    return spans, log


def _by_stage(log, spans):
    found = {span.stage: [] for span in spans} | {"outside the stages": []}
    for request in log:
        during = (span.stage for span in spans if span.began <= request.began <= span.ended)
        found[next(during, "outside the stages")].append(request)
    return found | {"the whole job": log}
