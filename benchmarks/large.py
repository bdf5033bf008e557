"""Jobs that are far larger than their workers' memory."""

import math
import shutil
from collections import Counter

from . import peers, synthetic
from .measure import build_command, timed
from .watch import WatchedJob, disk_bytes, sampled

_WORKERS = {"workers": 2, "memory": "2GiB"}
_ONE_SHARD_ROWS, _WIDTHS = 10**6, (10, 15, 20, 30, 40, 60, 100, 150, 250)
_CASES = {  # rows, export and min_recall
    "vamana": (30 * 10**6, "diskann-ssd", 0.95),
    "ivf-pq": (100 * 10**6, "faiss", 0.8),
    "scann": (100 * 10**6, "scann", 0.6),
}


def large(chosen, work):
    """Synthetic rows of 128 bytes, on 2 workers of 2 GiB, with a gate and an export."""
    for kind, (rows, export, min_recall) in _CASES.items():
        if chosen.wants(kind):
            rows, folder = chosen.rows or rows, work / kind
            gate = {"min_recall": chosen.min_recall or min_recall}
            options = {"exports": {export: folder / "out"}, **gate, **_WORKERS}
            source = synthetic.cached_rows(rows)
            job = WatchedJob(kind, source, folder / "index", _params(kind, rows), options)
            build_seconds = yield from _measured(job, folder)
            shutil.rmtree(job.index)
            if kind == "vamana":
                yield _beside_one_shard(rows, build_seconds, job.seconds, work)
                yield _searched(rows, folder / "out")
            shutil.rmtree(folder)


def _params(kind, rows):
    lists = round(math.sqrt(rows))
    leaves = {"n_leaves": lists, "kmeans_n_rows_train": max(100_000, 100 * lists)}
    return leaves | {"partitioning_eta": 2, "pq_dim": 4} if kind == "scann" else {}


def _measured(job, folder):
    """A row for each stage and one for the job. It returns the time until the gate began."""
    plan, planned, counts = job.plan(), Counter(), Counter()
    exported = sum(each["bytes"] for each in plan["exports"])
    needed = plan["index_bytes"] + max(plan["scratch_bytes"], exported)
    synthetic.require_disk(folder.parent, needed, f"the {job.kind} job")
    for stage in plan["stages"]:
        planned[stage["name"]] += stage["seconds"]
        counts[stage["name"]] += 1
    spans = []
    with sampled(lambda: disk_bytes(folder)) as disk:
        for span in job.run():
            spans.append(span)
            yield {
                "kind": job.kind,
                "stage": span.stage,
                "s": span.ended - span.began,
                "plan's s": planned[span.stage] / max(1, counts[span.stage]),
                "worker's MiB": span.worker_bytes >> 20,
                "disk GB": disk.peak(span.began) / 1e9,
            }
    built = next(span.began for span in spans if span.stage not in job.report["seconds"])
    index_bytes, gate = disk_bytes(job.index), job.report["evaluation"]
    yield {
        "kind": job.kind,
        "rows": f"{plan['rows']:,}",
        "shards": plan["shards"],
        "build s": built - job.began,
        "job s": job.seconds,
        "plan's s": plan["seconds"],
        "worker's MiB": max(span.worker_bytes for span in spans) >> 20,
        "index GB": index_bytes / 1e9,
        "build's peak disk over the index": disk.peak(0, built) / index_bytes,
        "job's": disk.peak() / index_bytes,
        "gate": f"{gate['recall']:.3f} with {job.report['search']}",
    }
    return built - job.began


def _beside_one_shard(rows, build_seconds, job_seconds, work):
    few = min(rows, _ONE_SHARD_ROWS)
    source, settings = synthetic.cached_rows(few), {"shard_rows": few}
    runs = (timed(build_command("vamana", source, work / "one", None, settings)) for _ in range(2))
    seconds = min(each.seconds for each in runs)
    shutil.rmtree(work / "one")
    return {
        "rows in one shard": f"{few:,}",
        "its build s": seconds,
        "time per row, ratio": build_seconds / rows / (seconds / few),
        "with the gate and the export": job_seconds / rows / (seconds / few),
    }


def _searched(rows, folder):
    """The least width at which DiskANN's SSD index reaches recall 0.95, or else the widest."""
    asked, widths = synthetic.queries(), ",".join(map(str, _WIDTHS))
    found = peers.search("diskann_search", asked, "disk", 10, widths, 1, folder, timeout=1800)
    recalls = synthetic.recalls(rows, found["ids"][0])
    at = next((at for at, recall in enumerate(recalls) if recall >= 0.95), -1)
    rate = len(asked) / found["seconds"][0, at]
    return {"DiskANN's SSD index: width": _WIDTHS[at], "recall": recalls[at], "queries/s": rate}
