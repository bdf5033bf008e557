"""Small indexes and exports. Run under a release, it writes the archive that later ones must read.

    python tests/released/fixtures.py FOLDER tests/released/format-N.tar.gz

The manifests name their sources under FOLDER, which is removed afterwards.
"""

import json
import shutil
import sys
import tarfile
from pathlib import Path

import numpy as np

import annforge

KINDS = {
    "flat": (annforge.FlatParams(), "faiss"),
    "ivf-flat": (annforge.IvfFlatParams(n_lists=4), "faiss"),
    "ivf-sq": (annforge.IvfSqParams(n_lists=4), "faiss"),
    "ivf-pq": (annforge.IvfPqParams(n_lists=4, pq_dim=8, pq_bits=4), "faiss"),
    "scann": (annforge.ScannParams(n_leaves=4, pq_dim=1, pq_bits=4), "scann"),
    "vamana": (annforge.VamanaParams(graph_degree=12), "diskann"),
    "cagra": (annforge.CagraParams(graph_degree=12), "hnswlib"),
    "nn-descent": (annforge.NnDescentParams(graph_degree=6), "knn"),
}
BUILT, EXTENDED, ALL = 160, 190, 220  # the last rows are left for a later release to add
IDS = {
    "numbers": np.arange(ALL) * 7 + 2**40,
    "text": np.array([f"café-{row}" for row in range(ALL)]),
}
JOB = """kind = "ivf-flat"
source = "nightly"
index = "nightly-index"
n_lists = 4
extend = true
on_bad_row = "skip"
min_recall = 0.9
publish = { path = "published", formats = ["faiss"], keep_index = true }
"""


def keys_of(report):
    """Those of a JSON answer, nested. Stage names and statistics are not fixed."""
    if isinstance(report, list):
        return keys_of(report[0]) if report else {}
    if not isinstance(report, dict):
        return {}
    free = ("seconds", "stages", "statistics")
    return {key: {} if key in free else keys_of(value) for key, value in report.items()}


def answers(folder):
    """Of the verbs, for the files that `write` leaves."""
    index, source = folder / "vamana-text", folder / "built.npy"
    return {
        "info": annforge.info(index),
        "evaluate": annforge.evaluate(index, folder / "queries.npy"),
        "verify": annforge.verify(index),
        "plan": annforge.plan(source, annforge.VamanaParams()),
        "export": annforge.export(index, "diskann-ssd", folder / "vamana-ssd", overwrite=True),
        "ingest": annforge.ingest(source, folder / "ingested.zarr", overwrite=True),
        "run": annforge.run(folder / "job.toml"),
    }


def write(folder):
    rows = np.random.default_rng(0).normal(size=(ALL + 20, 8)).astype(np.float32)
    parts = np.split(rows, [BUILT, EXTENDED, ALL])
    for name, part in zip(("built", "extended", "later", "queries"), parts, strict=True):
        np.save(folder / f"{name}.npy", part)
    found = {}
    for kind, (params, format_name) in KINDS.items():
        for form, ids in IDS.items():
            path = folder / f"{kind}-{form}"
            index = annforge.build(
                folder / "built.npy", path, params, ids=ids[:BUILT], shard_rows=80
            )
            if kind != "nn-descent":
                index = annforge.extend(path, folder / "extended.npy", ids=ids[BUILT:EXTENDED])
            annforge.export(index, format_name, folder / f"{path.name}-export")
            result = index.search(folder / "queries.npy")
            found |= {f"{path.name}-{name}": each for name, each in result._asdict().items()}
    np.savez(folder / "found.npz", **found)
    (folder / "nightly").mkdir()
    np.save(folder / "nightly/day-1.npy", np.insert(rows[:100], 3, np.nan, axis=0))
    np.save(folder / "nightly/day-2.npy", rows[100:BUILT])
    (folder / "job.toml").write_text(JOB)
    (folder / "keys.json").write_text(json.dumps(keys_of(answers(folder))))


def _anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", deep=False)


if __name__ == "__main__":
    (work := Path(sys.argv[1])).mkdir(parents=True)
    write(work)
    with tarfile.open(sys.argv[2], "w:gz") as archive:
        archive.add(work, ".", filter=_anonymous)
    shutil.rmtree(work)
