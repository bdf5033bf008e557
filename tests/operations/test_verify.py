"""`verify` names what is damaged, and `plan` needs no vectors."""

import json
from dataclasses import replace

import numpy as np
import pytest

import annforge
from annforge.storage.arrays import NewArrays
from annforge.storage.checksums import as_hex
from annforge.storage.index import open_index
from annforge.storage.receipts import extents_of, with_receipt
from tests.support import GRAPHS, PARAMS, embeddings, exports_of, good_params

BASE = embeddings(900)[0]


@pytest.mark.parametrize("kind", PARAMS)
def test_every_damaged_file_is_named(build, tmp_path, kind):
    exports = exports_of(kind, tmp_path)
    index = build(BASE, good_params(kind), ids=range(7, 907), exports=exports, shard_rows=450)
    for folder in (index.path, *exports.values()):
        assert annforge.verify(folder)["ok"]
        files = folder.glob("*/*/*" if folder == index.path else "*")
        for file in [each for each in files if each.name != "annforge-export.json"]:
            whole = file.read_bytes()
            for damaged in (whole[:-1] + bytes([whole[-1] ^ 1]), whole[:-1], None):
                file.unlink() if damaged is None else file.write_bytes(damaged)
                (problem,) = annforge.verify(folder)["problems"]
                assert problem.startswith(f"{file} ")
            file.write_bytes(whole)


@pytest.mark.parametrize(
    ("kind", "array", "change", "problem"),
    [
        ("ivf-pq", "list_rows", lambda rows: np.maximum(rows, 2), "2 rows are in no list"),
        ("flat", "ids", lambda ids: np.maximum(ids, 8), "the id 8 is there twice"),
        ("vamana", "graph", lambda ends: np.where(ends == 5, 6, ends), "1 rows cannot be reached"),
        ("vamana", "graph", lambda ends: np.where(ends == 5, 900, ends), "rows that do not exist"),
    ],
)
def test_wrong_contents_behind_good_checksums(build, cli, kind, array, change, problem):
    path = build(BASE, good_params(kind), ids=range(7, 907), shard_rows=100).path
    assert cli("verify --memory 315MB", path).status == 0
    stored = open_index(path)
    arrays, changed = (
        NewArrays(path / "annforge-1", stored.manifest.blocks),
        stored.arrays.read(array),
    )
    receipt = with_receipt(lambda: arrays.write(array, 0, change(changed)), sync=False)
    checksums = as_hex([own[0].checksum for own in extents_of([receipt]).values()])
    segment = replace(stored.segments[array][0], checksums=checksums)
    replace(stored, segments={**stored.segments, array: (segment,)}).commit()
    ran = cli("verify --memory 315MB", path)
    assert ran.status == 1 and problem in ran.out


@pytest.mark.parametrize("kind", PARAMS)
def test_the_plan_is_what_the_build_does(build, tmp_path, kind, monkeypatch):
    monkeypatch.setattr(
        "annforge.operations.changes.write.resident_bytes", int
    )  # as if pytest took no room
    np.save(source := tmp_path / "base.npy", BASE)
    told, params = {}, good_params(kind)
    index = build(
        source, params, shard_rows=300, progress=lambda name, _, total: told.update({name: total})
    )
    planned, known = annforge.plan(source, params, shard_rows=300), index.info()
    assert {stage["name"]: stage["tasks"] for stage in planned["stages"]} == told
    main = next(told[name] for name in ("build subgraph", "encode", "read") if name in told)
    assert planned["shards"] == main
    by_shape = annforge.plan(None, params, shape=BASE.shape, shard_rows=300)
    if kind in (*GRAPHS, "nn-descent"):  # a shape cannot show that 8-bit points will do
        assert planned["tasks"] == by_shape["tasks"]
        assert planned["scratch_bytes"] < by_shape["scratch_bytes"]
    else:
        assert planned == by_shape
    assert planned["peak_host_bytes"] == known["memory"]["predicted"]
    assert known["memory"]["stages"].keys() == known["seconds"].keys() == told.keys()
    assert 0.4 * known["bytes"] < planned["index_bytes"] <= known["bytes"]


# The most that a plan may ask for: tasks, GB of a worker's memory and of its GPU's, and scratch as
# a multiple of the source. Each is about a tenth above what the plan gives.
BILLION_ROW_BOUNDS = {
    "flat": (770, 0.95, 0, 0),
    "ivf-flat": (2300, 59, 59, 1.13),
    "ivf-sq": (2300, 31, 31, 0.3),
    "ivf-pq": (2100, 27, 27, 0.16),
    "ivf-rabitq": (1700, 23.5, 23, 0.07),
    "scann": (1300, 1.9, 1.6, 0.005),
    "vamana": (1400, 153, 55, 4.1),
    "nn-descent": (1800, 210, 60, 12.5),
    "cagra": (1800, 115, 58, 5),
}


@pytest.mark.parametrize("kind", PARAMS)
def test_a_billion_rows(cli, kind):
    machines = "--workers 64 --threads 16 --memory 256GB --gpu-memory 80GB"
    line = f"plan {kind} --shape 1000000000,128 {machines}"
    planned = json.loads(cli(f"{line} --json").out)
    tasks, host, device, scratch = BILLION_ROW_BOUNDS[kind]
    assert planned["refusal"] is None
    assert 4 * 64 <= planned["tasks"] <= tasks
    assert planned["peak_host_bytes"] <= host * 1e9
    assert planned["peak_device_bytes"] <= device * 1e9
    assert planned["scratch_bytes"] <= scratch * 10**9 * 128 * 4
    assert "tasks" in cli(line).out


def test_the_most_rows_in_one_shard_is_the_limit():
    def planned(rows):
        return annforge.plan(
            None, PARAMS["vamana"](), shape=(rows, 128), shard_rows=rows, memory="2GB"
        )

    most = planned(10)["most_rows_in_one_shard"]
    assert planned(most)["refusal"] is None
    assert "lower `shard_rows`" in planned(most * 21 // 20)["refusal"]


def test_a_build_beyond_the_disk_is_refused(build, tmp_path, monkeypatch):
    monkeypatch.setattr("annforge.runtime.budget.free_bytes", lambda _: BASE.nbytes // 2)
    with pytest.raises(annforge.InputError, match=r"needs about .* of disk"):
        build(BASE, annforge.FlatParams())
    assert not list(tmp_path.iterdir())
