"""Sync, delete and upsert."""

import json
import logging
import os

import numpy as np
import pytest

import annforge
from annforge.storage.sources.parquet import ParquetTable
from benchmarks.changes import next_day
from benchmarks.measure import Judge
from tests.catalogue import assert_holds, held, save, table_of
from tests.support import PARAMS, assert_sound, contents, embeddings, good_params, threshold

ROWS, QUERIES = embeddings(6000)
SEARCHABLE = [kind for kind in PARAMS if kind != "nn-descent"]
SETTINGS = {"vamana": {"search_width": 24}, "cagra": {"search_width": 24}, "flat": {}}


def recall_of(index, ids, vectors, **settings):
    places = {each: at for at, each in enumerate(ids.tolist())}
    found = np.vectorize(places.__getitem__)(index.search(QUERIES, **settings).ids)
    return Judge(vectors, QUERIES, index.info()["metric"]).recall(found)


@threshold
@pytest.mark.parametrize(
    ("kind", "metric", "shard_rows"),
    [
        *((kind, "l2", 1000) for kind in SEARCHABLE),
        ("vamana", "ip", None),
        ("scann", "cosine", None),
    ],
)
def test_days_of_changes_serve_as_a_fresh_build_does(build, kind, metric, shard_rows):
    params, rng = good_params(kind, metric=metric), np.random.default_rng(0)
    ids, rows, used = np.arange(3000) - 3001, np.arange(3000), 3000
    index = build(ROWS[rows], params, ids=ids, shard_rows=shard_rows)
    for _ in range(3):
        ids, rows, used = next_day(ids, rows, used, rng)
        index = annforge.sync(index, ROWS[rows], ids=ids, shard_rows=shard_rows)
    assert index.info()["statistics"]["churn"] > 0.02  # so it was not built again
    assert_holds(index, ids, ROWS[rows])
    assert_sound(index)
    fresh = build(ROWS[rows], params, ids=ids, shard_rows=shard_rows)
    settings = SETTINGS.get(kind, {"n_probes": 8})
    recalls = [recall_of(each, ids, ROWS[rows], **settings) for each in (index, fresh)]
    assert recalls[0] >= recalls[1] - 0.025 > 0.6


@pytest.mark.each_device
@pytest.mark.parametrize(("kind", "metric"), [("vamana", "l2"), ("ivf-pq", "l2"), ("scann", "l2")])
def test_a_sync_on_each_device(build, device, kind, metric):
    params, ids = good_params(kind, metric=metric), np.arange(20, 630)
    index = build(ROWS[:600], params, ids=range(600), device="cpu")
    index = annforge.sync(index, ROWS[ids], ids=ids, shard_rows=400, device=device)
    assert index.info()["device"] == device and index.info()["statistics"]["churn"] > 0
    assert_holds(index, ids, ROWS[ids])


def test_a_sync_reads_only_the_files_that_have_changed(cli, tmp_path, monkeypatch):
    def write(number, rows, price=1.0):
        path = tmp_path / "table" / f"shop={'ab'[number % 2]}" / f"{number}.parquet"
        vectors = ROWS[rows].copy()
        vectors[np.array(rows) == 3] = np.nan
        save(path, [f"p{n}" for n in rows], vectors, price=[price] * len(rows))

    def synced():
        read.clear()
        ran = cli("sync index table --json")
        return json.loads(ran.out), {name for name, _ in read}

    for number in range(4):
        write(number, range(200 * number, 200 * number + 200))
    assert (
        cli("build ivf-pq table index --ids id --attributes shop,price --on-bad-row skip").status
        == 0
    )
    read, batches = set(), ParquetTable.batches

    def noting(table, column, *more):
        read.add((table.path.name, column))
        return batches(table, column, *more)

    monkeypatch.setattr(ParquetTable, "batches", noting)
    report, files = synced()
    assert not report["written"] and not files
    write(1, [*range(210, 400), 900], price=2.0)
    (tmp_path / "table/shop=b/3.parquet").unlink()
    report, files = synced()
    assert files == {"1.parquet"} and report["changes"] == {
        "added": 1,
        "changed": 0,
        "removed": 210,
    }
    rows = np.array([*range(3), *range(4, 200), *range(400, 600), *range(210, 400), 900])
    in_b = np.arange(len(rows)) >= 399
    index = annforge.open(tmp_path / "index")
    assert_holds(
        index, [f"p{n}" for n in rows], ROWS[rows], price=1.0 + in_b, shop=np.where(in_b, "b", "a")
    )
    assert index.search(ROWS[900], 1, refine=4).ids.tolist() == [["p900"]]

    before = contents(index)
    os.utime(tmp_path / "table/shop=a/2.parquet")
    assert synced()[1] == {"2.parquet"} and contents(index) == before
    assert not synced()[1]


@pytest.mark.parametrize("kind", ["ivf-flat", "vamana"])
def test_the_latest_row_wins_and_an_older_one_comes_back(build, tmp_path, kind):
    table, days = tmp_path / "table", np.array(["2026-01-01", "2026-01-02"], "M8[D]")
    save(table / "1.parquet", range(500), ROWS[:500], day=days[[0] * 500], gone=[False] * 500)
    index = build(table, good_params(kind), ids="id", latest_by="day", where="NOT gone")
    save(
        table / "0.parquet",
        [4, 5, 600],
        ROWS[1000:1003],
        day=days[[1] * 3],
        gone=[False, True, False],
    )
    index = annforge.sync(index, table)
    rows = [1000, 1002, *range(4), *range(6, 500)]
    assert_holds(index, [4, 600, *rows[2:]], ROWS[rows])
    stale = table_of([4], ROWS[:1], day=days[:1], gone=[False])
    assert_holds(annforge.extend(index, stale, upsert=True), [4, 600, *rows[2:]], ROWS[rows])
    (table / "0.parquet").unlink()
    assert_holds(annforge.sync(index, table), range(500), ROWS[:500])


@pytest.mark.parametrize(
    ("kind", "format"), [("ivf-pq", "faiss"), ("flat", "faiss"), ("cagra", "faiss")]
)
def test_a_deleted_row_is_in_no_search_and_no_export(build, tmp_path, faiss, kind, format):
    """These rows have no ids of their own, and keep their positions."""
    index = build(ROWS[:1000], good_params(kind))
    doomed = np.unique(index.search(QUERIES[:10], 5).ids)
    index = annforge.delete(index, doomed, exports={format: tmp_path / "out"})
    rest = np.setdiff1d(np.arange(1100), doomed)
    assert np.isin(faiss(QUERIES, tmp_path / "out")["ids"], rest).all()
    index = annforge.extend(index, ROWS[1000:1100])
    assert_holds(index, rest, ROWS[rest])
    assert index.evaluate(QUERIES, curve=False)["recall"] > 0.7
    assert (index.search(QUERIES, filter=np.arange(1100) % 2 == 1).ids % 2 == 1).all()
    merged = annforge.merge(tmp_path / "merged", [index, build(ROWS[1100:1200], good_params(kind))])
    assert_holds(merged, (both := np.append(rest, range(1100, 1200))), ROWS[both])


@pytest.mark.parametrize(
    ("kind", "rows", "reason"),
    [
        ("vamana", ROWS[400:1400], "this change comes to 40%"),
        ("ivf-sq", np.vstack([ROWS[:1000], ROWS[1000:1200] + 3]), "far from its centroids"),
    ],
)
def test_it_builds_again_when_that_is_better(build, caplog, kind, rows, reason):
    index = build(ROWS[:1000], good_params(kind), ids=range(1000))
    ids = range(400, 1400) if kind == "vamana" else range(1200)
    with caplog.at_level(logging.WARNING, "annforge"):
        index = annforge.sync(index, rows, ids=ids)
    assert reason in caplog.text and "churn" not in index.info()["statistics"]
    fresh = contents(build(rows, good_params(kind), ids=ids))
    assert contents(index) == fresh


def test_a_job_file_syncs_gates_and_guards(cli, tmp_path):
    (tmp_path / "job.toml").write_text(
        'kind = "ivf-flat"\nsource = "table"\nindex = "index"\nids = "id"\nsync = true\n'
        'where = "price < 50"\nmin_recall = 0.9\n'
        'publish = { path = "served", formats = ["faiss"], max_shrink = 0.2 }\n'
    )

    def night(rows):
        save(tmp_path / "table/all.parquet", range(rows), ROWS[:rows], price=np.arange(rows) % 100)
        return cli("run job.toml --json")

    versions = [json.loads(night(rows).out)["builds"][0]["published"] for rows in (900, 1000, 1000)]
    assert [(each["version"], each["rows"]) for each in versions] == [(1, 450), (2, 500), (2, 500)]
    assert "max_shrink" in night(300).err and len(annforge.open(tmp_path / "index")) == 500


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("delete index", "either --ids or --where"),
        ("delete index --where price>=0", "no row would be left"),
        ("delete index --where cost>0", "unknown attribute"),
        ("extend index twice.parquet --upsert", "--latest-by"),
        ("extend index bare.parquet", "unknown column"),
        ("sync index twice.parquet", "ids collide"),
        ("sync index nan.parquet", "row 1 of"),
        ("build flat a.parquet new --latest-by price", "--ids"),
        ("build flat a.parquet new --split 2 --partition-by price", "only one"),
        ("build vamana a.parquet new --labels vector", "an attribute must be"),
    ],
)
def test_a_mistake_changes_nothing(cli, tmp_path, line, message):
    save(tmp_path / "a.parquet", range(9), ROWS[:9], price=range(9))
    save(tmp_path / "twice.parquet", [1, 1], ROWS[:2], price=[1, 2])
    save(tmp_path / "bare.parquet", [20], ROWS[:1])
    save(tmp_path / "nan.parquet", [1, 2], ROWS[:2] * np.float32([[1], [np.nan]]), price=[1, 2])
    cli("build flat a.parquet index --ids id --attributes price")
    ran = cli(line)
    assert ran.status == 2 and message in ran.err
    assert held(tmp_path / "index")[0] == list(range(9))


def test_ids_to_delete_come_from_a_text_file(cli, tmp_path):
    save(tmp_path / "a.parquet", ["007", "8", "x"], ROWS[:3])
    cli("build nn-descent a.parquet index --ids id")
    (tmp_path / "gone.txt").write_text("id\n8\n\n9\n")
    assert "1 of the ids to delete are not" in cli("delete index --ids gone.txt").err
    assert "up to date" in cli("delete index --ids gone.txt").out
    assert held(tmp_path / "index")[0] == ["007", "x"]


def test_a_plain_extend_deletes_nothing_and_a_source_may_change_its_form(build):
    index = build(
        table_of(range(9), ROWS[:9], n=range(9)), annforge.FlatParams(), ids="id", where="n < 9"
    )
    assert held(annforge.extend(index, table_of([1, 20], ROWS[:2], n=[9, 0])).path)[0] == [
        *range(9),
        20,
    ]
    synced = annforge.sync(index, ROWS[:3], ids=[5, 6, 7], attributes={"n": [0, 1, 9]})
    assert_holds(synced, [5, 6], ROWS[:2])
