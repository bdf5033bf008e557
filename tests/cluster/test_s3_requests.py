"""Requests grow about as the data does, and `plan` knows them."""

import numpy as np
import pytest

import annforge
from annforge.storage.files import write_file
from tests.support import PARAMS, embeddings, exports_of, good_params

pytestmark = [pytest.mark.xdist_group("s3"), pytest.mark.thinned]


def uploaded(array, place, folder):
    np.save(folder / "array.npy", array)
    write_file(place, (folder / "array.npy").read_bytes())
    return str(place)


def counted(s3, proxy, folder, shards, params, **options):
    """The job's plan, and its requests."""
    count, place = shards * options["shard_rows"], s3 / str(shards)
    rows = embeddings(count)[0]
    source = uploaded(rows, place / "rows.npy", folder)
    if options.get("ids"):
        names = np.char.mod("item-%05d", np.arange(len(rows)))
        options["ids"] = uploaded(names, place / "ids.npy", folder)
    plan, proxy.log = annforge.plan(source, params, trial=False, **options), []
    annforge.build(source, str(place / "index"), params, **options)
    return plan, list(proxy.log)


@pytest.mark.parametrize("kind", PARAMS)
def test_eight_times_the_shards(s3, proxy, tmp_path, kind):
    """ScaNN has AVQ here, and flat has string ids, since each of those adds a shuffle."""
    params = good_params(kind, **({"partitioning_eta": 2} if kind == "scann" else {}))
    options = {"shard_rows": 300, "ids": kind == "flat" or None}
    few, many = (len(counted(s3, proxy, tmp_path, n, params, **options)[1]) for n in (8, 64))
    assert many <= 12 * few and few <= 80 * 8 and many <= 80 * 64


@pytest.mark.parametrize("kind", PARAMS)
def test_plan_knows_a_whole_jobs_requests_and_bytes(s3, proxy, tmp_path, kind):
    exports = {name: str(place) for name, place in exports_of(kind, s3 / "out").items()}
    job = {"exports": exports, "min_recall": 0.5, "shard_rows": 1500}
    plan, log = counted(s3, proxy, tmp_path, 16, good_params(kind), **job)
    assert plan["requests"] == pytest.approx(len(log), rel=0.25)
    assert plan["read_bytes"] == pytest.approx(sum(each.received for each in log), rel=0.25)
    assert plan["written_bytes"] == pytest.approx(sum(each.sent for each in log), rel=0.25)
