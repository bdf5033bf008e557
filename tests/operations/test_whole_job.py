"""Every step of a job runs on the workers, and the client touches no rows."""

import builtins
import errno
import io
import json
import os
import weakref

import dask.array
import numpy as np
import pytest
import zarr
from distributed import Client

import annforge
from annforge import FlatParams, InputError
from annforge.operations.filters import Filter
from annforge.operations.session import Request, SearchSession
from annforge.runtime.budget import Budget, budget_within
from annforge.runtime.plan import Stage
from annforge.runtime.runner import ThreadRunner
from benchmarks.measure import Judge
from tests.client_costs import counting_bytes, gated_build
from tests.support import PARAMS, contents, embeddings, entries, good_params, stored

pytestmark = pytest.mark.xdist_group("whole job")
BASE, QUERIES = embeddings(3000)


@pytest.fixture(scope="module")
def client():
    local = {"host": "127.0.0.1", "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with Client(
        n_workers=2, threads_per_worker=1, dashboard_address=None, set_as_default=False, **local
    ) as made:
        yield made


@pytest.mark.parametrize(("kind", "form"), [("vamana", "zarr"), ("ivf-pq", "dask")])
def test_the_client_reads_as_much_for_many_rows_as_for_few(tmp_path, client, kind, form):
    rows, read = embeddings(24_000, 256)[0], []
    for number, count in enumerate((600, 3000, 24_000)):  # the first one imports modules
        array = zarr.create_array(path := tmp_path / f"{number}.zarr", data=rows[:count])
        source = dask.array.from_zarr(array, chunks=(1500, 256)) * 2 if form == "dask" else path
        with counting_bytes() as so_far:
            gated_build(source, tmp_path / str(number), good_params(kind), client=client)
            read.append(so_far())
    assert read[2] - read[1] < rows.nbytes / 25
    with counting_bytes() as so_far:  # the count does see rows, from a socket or from a file
        client.submit(np.ones, 2**18).result(), array[:1000]
        assert so_far() > 2**21 + rows[:1000].nbytes / 2


def test_workers_store_a_dask_array_with_its_ids_and_without_its_bad_rows(build, client):
    rows = np.ma.masked_array((BASE * 100).astype(np.int8), np.zeros(BASE.shape, bool))
    rows[1234, 5] = np.ma.masked
    lazy = dask.array.from_array(rows, chunks=((1000, 7, 1993), (20, 12)), asarray=False)
    ids, params = dask.array.arange(9, 3009, chunks=700), good_params("ivf-sq")
    told, options = set(), {"ids": ids, "on_bad_row": "skip", "min_recall": 0.9}
    there = build(lazy, params, client=client, progress=lambda name, *_: told.add(name), **options)
    here = build(lazy, params, **options)
    assert {"copy source", "copy ids"} < told and there.info()["dtype"] == "int8"
    assert contents(there) == contents(here) and there.info()["search"] == here.info()["search"]
    with pytest.raises(InputError, match="row 1234 of the source is masked"):
        build(lazy, params, client=client)


def test_a_dask_array_that_cannot_be_sent_is_stored_by_the_client(build, client, tmp_path):
    h5py = pytest.importorskip("h5py")
    with h5py.File(tmp_path / "base.h5", "w") as file:
        lazy = dask.array.from_array(file.create_dataset("rows", data=BASE), chunks=(500, 32))
        index = build(lazy, FlatParams(), client=client)
    np.testing.assert_array_equal(stored(index, "vectors"), BASE)


def test_workers_ingest_a_dask_array_and_verify_the_result(client, tmp_path):
    lazy = dask.array.random.default_rng(0).random((40_000, 128), np.float32, chunks=(9000, 128))
    annforge.ingest(lazy[:9], tmp_path / "warm", client=client)
    with counting_bytes() as so_far:
        annforge.ingest(lazy, out := tmp_path / "out", client=client)
        assert annforge.verify(out, client=client)["ok"] and so_far() < lazy.nbytes / 10
    np.testing.assert_array_equal(zarr.open_group(out)["vectors"], lazy.compute())
    (chunk := out / "vectors/c.1.0").write_bytes(chunk.read_bytes()[::-1])
    assert annforge.verify(out, client=client)["problems"] == [f"{chunk} fails its checksum"]


@pytest.mark.parametrize(("kind", "settings"), [("ivf-pq", {"n_probes": 3}), ("ivf-flat", {})])
def test_the_gate_on_workers_gives_the_recall_that_numpy_does(tmp_path, client, kind, settings):
    """Its ground truth is merged from several tasks, and a third of the rows have duplicates."""
    rows, allowed = np.concatenate([BASE, BASE[::3]]), np.arange(4000) % 5 > 0
    for name, values in (("base", rows), ("queries", QUERIES), ("filter", allowed)):
        np.save(tmp_path / f"{name}.npy", values)
    asked = "".join(f"evaluate.{key} = {value}\n" for key, value in settings.items())
    (job := tmp_path / "job.toml").write_text(
        f'kind = "{kind}"\nsource = "base.npy"\nindex = "index"\nn_lists = 300\nshard_rows = 300\n'
        f'evaluate.queries = "queries.npy"\nevaluate.filter = "filter.npy"\n{asked}'
        'evaluate.report = "report.html"'
    )
    tasks = {}
    ran = annforge.run(job, client=client, progress=lambda name, _, n: tasks.update({name: n}))
    found = annforge.search(tmp_path / "index", QUERIES, filter=allowed, **settings).ids
    expected = Judge(rows[allowed], QUERIES, "l2").recall(np.cumsum(allowed)[found] - 1)
    assert tasks["ground truth"] > 3 or kind == "ivf-flat"  # whose rows are all in one chunk
    assert 0.2 < expected < 1
    assert ran["builds"][0]["evaluation"]["recall"] == pytest.approx(expected, abs=1e-9)
    assert "Lists, by their size" in (tmp_path / "report.html").read_text()
    json.dumps(ran)


def test_independent_plans_run_side_by_side_and_each_ends_by_itself():
    told = []

    def plan(*names):
        return [Stage(name, str, 2, 1) for name in names], None

    runner = ThreadRunner(Budget(2**30), lambda name, done, _: told.append((name, done)))
    for number, outcome in runner.run_together([plan("a", "b", "c"), plan("a"), plan("d")]):
        told.append((number, outcome.summaries))
    assert told[:2] == [("a", 0), ("d", 0)]
    assert [each[0] for each in told if isinstance(each[0], int)] == [2, 1, 0]
    assert [done for name, done in told if name == "a"] == [0, 1, 2] * 2
    assert told[-1] == (0, ["0", "1"] * 3)


def test_a_version_that_reads_back_wrong_is_not_published(tmp_path):
    np.save(tmp_path / "base.npy", BASE)
    (job := tmp_path / "job.toml").write_text(
        'kind="flat"\nsource="base.npy"\nindex="index"\npublish={path="served",formats=["faiss"]}'
    )

    def harm(stage, done, total):
        if (stage, done) == ("check files", 0):
            (file,) = tmp_path.glob("served/versions/*/faiss/index.faiss")
            file.write_bytes(file.read_bytes()[::-1])

    with pytest.raises(OSError, match="fails its checksum, so it is not published"):
        annforge.run(job, progress=harm)
    assert not (tmp_path / "served/current.json").exists()
    annforge.run(job)
    assert annforge.verify(tmp_path / "served/current/faiss")["ok"]


def test_a_rerun_of_a_finished_job_keeps_another_jobs_unfinished_work(tmp_path):
    np.save(source := tmp_path / "base.npy", BASE)
    path, params, told = tmp_path / "index", good_params("ivf-flat"), []

    def stop(stage, done, total):
        if stage == "merge":
            raise KeyboardInterrupt

    annforge.build(source, path, params, min_recall=0.9)
    with pytest.raises(KeyboardInterrupt):
        annforge.extend(path, QUERIES, progress=stop)
    annforge.build(source, path, params, min_recall=0.9)
    annforge.extend(path, QUERIES, progress=lambda *each: told.append(each))
    assert {name for name, done, total in told if done < total} == {"merge", "join lists"}
    assert entries(path) == ["annforge-1", "annforge-2", "zarr.json"]


def hide_from_this_process(name):
    """As if the files with that in their paths were on another machine's disk."""

    def hiding(function):
        def call(path, *arguments, **options):
            if name in str(path):
                raise FileNotFoundError(errno.ENOENT, "No such file", str(path))
            return function(path, *arguments, **options)

        return call

    os.stat, os.open = hiding(os.stat), hiding(os.open)
    io.open = builtins.open = hiding(open)


def test_only_the_client_needs_to_see_the_files_of_an_evaluation(tmp_path, client):
    client.run(hide_from_this_process, "on-the-client")
    np.save(tmp_path / "base.npy", BASE)
    truth = np.argsort(((QUERIES[:, None] - BASE) ** 2).sum(axis=2), axis=1)[:, :10]
    files = {"queries": QUERIES, "ground_truth": truth, "filter": np.arange(len(BASE))}
    lines = ['kind = "flat"', 'source = "base.npy"', 'index = "index"']
    for key, values in files.items():
        np.save(tmp_path / f"{key}-on-the-client.npy", values)
        lines.append(f'evaluate.{key} = "{key}-on-the-client.npy"')
    (job := tmp_path / "job.toml").write_text("\n".join(lines))
    assert annforge.run(job, client=client)["builds"][0]["evaluation"]["recall"] == 1


def test_files_that_workers_cannot_see_are_not_called_damaged(tmp_path, client):
    client.run(hide_from_this_process, "on-the-client")
    np.save(source := tmp_path / "base.npy", BASE)
    path, out = tmp_path / "index-on-the-client", tmp_path / "out-on-the-client"
    annforge.build(source, path, FlatParams(), exports={"faiss": out})
    for verb, *arguments in (("verify", path), ("verify", out), ("extend", path, source)):
        with pytest.raises(InputError, match="cannot see"):
            getattr(annforge, verb)(*arguments, client=client)


def test_a_rerun_sends_no_array_to_the_gate_of_an_index_that_holds_its_rows(tmp_path, client):
    class Unsendable(np.ndarray):
        def __reduce_ex__(self, protocol):
            raise TypeError("these rows must stay in the client")

    for _ in range(2):
        rows = BASE.view(Unsendable)
        annforge.build(rows, tmp_path / "index", FlatParams(), min_recall=0.9, client=client)


def test_a_notice_from_a_task_reaches_the_client_once(build, client, caplog):
    index = build(BASE, good_params("ivf-pq"))
    annforge.search(index, QUERIES, preferred_smem_carveout=0.5, client=client)
    assert caplog.text.count("preferred_smem_carveout has no effect") == 1


@pytest.mark.parametrize("kind", PARAMS)
def test_what_a_search_loads_goes_with_its_session(shared_build, kind):
    """A worker has no room for a second copy, so that must not wait for the collector."""
    stored = shared_build(BASE, good_params(kind))._stored
    session = SearchSession(stored, [BASE], budget_within(None), "cpu")
    session.find(QUERIES, Request.checked(stored, 5, Filter(), {}))
    searcher = weakref.ref(session.searcher)
    del session
    assert searcher() is None
