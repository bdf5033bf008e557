"""Sources, indexes, scratch and exports on an S3 server, behind a proxy that can fail."""

import json
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from itertools import cycle
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import unquote

import deltalake
import numpy as np
import pytest
import zarr

import annforge
from annforge.storage import leases, retries
from annforge.storage.export_folder import RECORD
from annforge.storage.files import listing, names_in, remove, write_file
from annforge.storage.history import HISTORY
from tests.catalogue import assert_holds, table_of
from tests.failures import BASE, QUERIES, Saboteur
from tests.storage import test_formats
from tests.storage.test_ownership import Straggler
from tests.support import PARAMS, contents, digest, exports_of, good_params, stored

pytestmark = pytest.mark.xdist_group("s3")
on_both_servers = pytest.mark.parametrize("server", ["seaweed", "moto"])


def downloaded(place, folder):
    for name in listing(place):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes((place / name).read_bytes())
    return folder


@pytest.mark.parametrize("kind", PARAMS)
def test_writes_fail_in_each_stage(build, s3, proxy, tmp_path, monkeypatch, kind):
    monkeypatch.setenv(retries.TIMEOUT, "0.05")
    np.save(tmp_path / "base.npy", BASE[:900])
    write_file(s3 / "base.npy", (tmp_path / "base.npy").read_bytes())
    params = good_params(kind)
    struck = []
    down = []
    marked = []
    calm = build(BASE[:900], params, shard_rows=450, exports=exports_of(kind, tmp_path / "calm"))
    exports = {name: str(place) for name, place in exports_of(kind, s3 / "out").items()}

    def fails(method, path):
        failing = method == "PUT" and bool(down) and "annforge-claim" not in path
        marked.extend(
            [path.partition("{")[0]]
            * (method == "PUT" and "/done/" in path and "job.json" not in path and not failing)
        )
        return failing

    proxy.fails = fails
    while True:
        try:
            progress = Saboteur(struck, down.append)
            annforge.build(
                str(s3 / "base.npy"),
                str(s3 / "index"),
                params,
                shard_rows=450,
                exports=exports,
                progress=progress,
            )
            break
        except OSError as error:
            assert down.pop() and "cannot be reached" in str(error)
            assert "dummy" not in str(error) and "<html" not in str(error)
            down.clear()
    assert len(struck) >= 2 and len(marked) == len(set(marked))
    assert contents(annforge.open(downloaded(s3 / "index", tmp_path / "copy"))) == contents(calm)
    both = tmp_path / "calm", downloaded(s3 / "out", tmp_path / "out")
    assert digest(both[0], ["annforge-export.json"]) == digest(both[1], ["annforge-export.json"])
    assert all(annforge.verify(place)["ok"] for place in (str(s3 / "index"), *exports.values()))
    assert b"dummy" not in (s3 / "index/zarr.json").read_bytes()


@on_both_servers
def test_a_life_cycle_with_passing_errors(build, s3, proxy, tmp_path, cli):
    group = zarr.create_group(zarr.storage.ObjectStore(s3.store), path=f"{s3.key}/data")
    group["vectors"], group["keys"] = BASE[:2000], np.arange(2000) * 2
    turns = cycle(
        [
            True,
            *[False] * 5,
            "no answer",
            *[False] * 4,
            "lost answer",
            *[False] * 4,
            "half an answer",
            *[False] * 4,
        ]
    )
    proxy.fails = lambda method, path: next(turns)
    assert cli(f"build cagra {s3}/data {s3}/index --ids keys --export diskann={s3}/out").status == 0
    index = annforge.extend(str(s3 / "index"), BASE[2000:], ids=np.arange(2000, 2400) * 2)
    assert (index.search(BASE[::100], 1).ids[:, 0] == np.arange(0, 4800, 200)).all()
    assert cli(f"export {s3}/index diskann {s3}/out --include-dataset false").status == 0
    assert "ann.data" not in names_in(s3 / "out") and cli(f"verify {s3}/out").status == 0
    assert names_in(s3) == {"zarr.json", "data", "index", "out"}  # the group made the first
    Path("job.toml").write_text(f"""kind = "flat"\nsource = "{s3}/data"\nindex = "{s3}/flat"
        min_recall = 1\npublish = "{s3}/served"\n""")
    assert cli("run job.toml").status == 0
    current = json.loads((s3 / "served/current.json").read_bytes())["path"]
    assert annforge.evaluate(f"{current}/index", QUERIES)["recall"] == 1


@pytest.mark.parametrize(
    "name", ["packed.npz", "groups.parquet", "ann.hdf5", "a.fvecs", "parquet-folder"]
)
def test_each_format(build, s3, tmp_path, name):
    test_formats.FORMATS[name](tmp_path / name)
    for file in listing(tmp_path):
        write_file(s3 / file, (tmp_path / file).read_bytes())
    annforge.ingest(f"{s3}/{name[:-1]}*", f"{s3}-zarr", ids=test_formats.NAMES)
    np.testing.assert_array_equal(
        stored(build(f"{s3}-zarr", annforge.FlatParams(), ids="ids"), "vectors"), test_formats.BASE
    )


@on_both_servers
def test_a_live_claim_refuses_and_a_dead_one_does_not(s3, monkeypatch):
    monkeypatch.setattr(leases, "_RENEW_SECONDS", 0.1)
    with leases.exclusive(s3, s3), pytest.raises(annforge.InputError, match="another job"):
        annforge.build(BASE, str(s3), annforge.FlatParams())
    write_file(s3 / leases.LEASE, b"a job that was killed")
    monkeypatch.setattr(leases, "_DEAD_SECONDS", 0.5)
    older = annforge.build(BASE, str(s3), annforge.FlatParams()).info()

    def steal(*_):
        write_file(s3 / leases.LEASE, b"a job that took this one for dead")

    with pytest.raises(OSError, match="taken over"):
        annforge.build(BASE[:9], str(s3), annforge.FlatParams(), overwrite=True, progress=steal)
    assert annforge.info(str(s3)) == older


def test_only_the_first_lease_of_a_killed_job_gets_the_whole_wait(s3, monkeypatch):
    monkeypatch.setattr(leases, "_RENEW_SECONDS", 0.1)
    monkeypatch.setattr(leases, "_DEAD_SECONDS", 1.5)
    with leases.exclusive(s3 / "live", s3):
        form = (s3 / "live" / leases.LEASE).read_bytes()
    slept, waits = [], []
    monkeypatch.setattr(leases, "time", SimpleNamespace(sleep=slept.append))
    for number, process in enumerate((b"killed", b"killed", b"another")):
        write_file(s3 / str(number) / leases.LEASE, b"%s%s%d" % (process, form, number))
        with leases.exclusive(s3 / str(number), s3):
            waits.append(sum(slept) - sum(waits))
    assert waits == pytest.approx([1.5, 0.2, 1.5])


@on_both_servers
def test_a_large_file_goes_up_in_parts_or_not_at_all(s3):
    data = np.random.default_rng(0).bytes(20 * 2**20)
    with pytest.raises(KeyError), (s3 / "file").writing(0) as file:
        file.write(data)
        raise KeyError
    assert not (s3 / "file").exists()
    write_file(s3 / "file", data)
    assert (s3 / "file").read_bytes() == data


def test_an_outage_of_half_a_minute_in_each_stage(
    s3, proxy, tmp_path, monkeypatch, caplog, request
):
    """One job for each stage, all at once, and each with an outage of its own."""
    monkeypatch.delenv(retries.TIMEOUT)
    seconds, ends, told = 6 if request.config.getoption("quick") else 30, {}, []

    def job(name, progress):
        exports = {"diskann-ssd": f"{s3}/{name}/out"}
        where = {"ids": "keys", "shard_rows": 300, "exports": exports, "progress": progress}
        annforge.build(f"{s3}/{name}/data", f"{s3}/{name}/index", good_params("cagra"), **where)

    def result(name):
        folder = downloaded(s3 / name, tmp_path / name)
        return contents(annforge.open(folder / "index")), digest(folder / "out", [RECORD])

    def strike(number):
        def progress(*now):
            if now == moments[number]:
                ends[f"/job-{number}/"] = (
                    time.monotonic() + seconds,
                    [True, "no answer"][number % 2],
                )

        job(f"job-{number}", progress)

    def upload(name):
        for file in listing(tmp_path / "data"):
            write_file(s3 / name / "data" / file, (tmp_path / "data" / file).read_bytes())

    group = zarr.create_group(tmp_path / "data")
    group["vectors"], group["keys"] = BASE[:600], np.arange(600) * 2
    upload("calm"), job("calm", lambda *now: told.append(now))
    commits = [now for now in told if now[0] in ("merge", "write diskann-ssd") and now[1] == now[2]]
    moments = [now for now in told if now[1] == 0] + commits
    for number in range(len(moments)):
        upload(f"job-{number}")
    proxy.fails = lambda method, path: next(
        (
            how
            for name, (end, how) in list(ends.items())
            if name in unquote(path) and time.monotonic() < end
        ),
        False,
    )
    with ThreadPoolExecutor(len(moments)) as pool:
        list(pool.map(strike, range(len(moments))))
    assert len(ends) == len(moments) > 12 and "retrying for up to 300 s" in caplog.text
    assert "damaged" not in caplog.text
    expected = result("calm")
    assert all(result(f"job-{number}") == expected for number in range(len(moments)))


def test_a_refusal_is_not_retried_and_no_failure_is_called_damage(s3, proxy, monkeypatch, cli):
    monkeypatch.setenv(retries.TIMEOUT, "0.1")
    np.save("base.npy", BASE)
    cli(f"build flat base.npy {s3}/index")
    for how, said in (
        (True, "was retried for"),
        ("no answer", "was retried for"),
        ("refused", "403"),
    ):
        proxy.fails = lambda method, path, how=how: "/c.0.0" in path and how
        for line in (
            "verify {}/index",
            "search {}/index base.npy --out r.npz",
            "build flat base.npy {}/index",
        ):
            ran = cli(line.format(s3))
            assert (
                ran.status == 1 and said in ran.err and "damage" not in (ran.err + ran.out).lower()
            )
            assert ("was retried" in ran.err) == (how != "refused")
    proxy.fails = lambda method, path: False
    (chunk,) = (name for name in listing(s3) if name.endswith("c.0.0"))
    write_file(s3 / chunk, b"")
    assert annforge.verify(f"{s3}/index")["problems"] == [f"{s3 / chunk} fails its checksum"]


def test_an_interrupted_export_never_takes_a_users_objects(build, s3, proxy):
    index, out = build(BASE[:300], good_params("vamana")), s3 / "out"
    proxy.fails = lambda method, path: method == "PUT" and "/out/ann.data" in path and "refused"
    with pytest.raises(OSError, match="403"):
        annforge.export(index, "diskann", str(out))
    proxy.fails = lambda method, path: False
    assert "has not finished" in annforge.verify(str(out))["problems"][0]
    for name in ("notes.txt", "ann.data.old/notes.txt"):
        write_file(out / name, b"mine")
        with pytest.raises(annforge.InputError, match=f"holds {name}, which annforge did not"):
            annforge.export(index, "diskann", str(out), overwrite=True)
        assert (out / name).read_bytes() == b"mine"
        (out / name).unlink()
    annforge.export(index, "faiss", str(out), overwrite=True)
    assert names_in(s3) == {"out"} and names_in(out) == {RECORD, "index.faiss"}
    assert annforge.verify(str(out))["ok"]


@pytest.mark.parametrize("stage", ["read", "write faiss"])
def test_a_task_of_a_stopped_job_touches_no_later_one(s3, monkeypatch, stage):
    straggler, exports = Straggler(monkeypatch, stage), {"faiss": f"{s3}/out"}
    for rows, progress in ((BASE, straggler.progress), (BASE[::-1], None)):
        remove(s3 / "index"), remove(s3 / "out")
        with suppress(KeyboardInterrupt):
            annforge.build(
                rows, f"{s3}/index", annforge.FlatParams(), exports=exports, progress=progress
            )
    before = listing(s3)
    straggler.let_go()
    assert before.items() <= listing(s3).items() and annforge.verify(f"{s3}/out")["ok"]
    annforge.build(BASE[:9], f"{s3}/index", annforge.FlatParams(), exports=exports, overwrite=True)
    counts = [sum(HISTORY not in name for name in files) for files in (before, listing(s3))]
    assert listing(s3).keys() >= {"out/index.faiss"} and counts[0] == counts[1]


def test_a_delta_table_in_parts_on_workers(s3, tmp_path, cli, monkeypatch):
    def upload():
        for name in listing(local):
            write_file(s3 / "table" / name, (local / name).read_bytes())

    monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
    shops, local = np.arange(900) % 2, tmp_path / "table"
    deltalake.write_deltalake(local, table_of(range(900), BASE[:900], shop=shops))
    upload()
    build = f"build scann {s3}/table {s3}/index --ids id --partition-by shop --pq-bits 4 --pq-dim 2"
    assert cli(build).status == 0
    deltalake.DeltaTable(local).delete("id < 20")
    deltalake.write_deltalake(
        local, table_of(range(900, 920), BASE[900:920], shop=shops[:20]), mode="append"
    )
    upload()
    assert cli(f"sync {s3}/index {s3}/table --workers 2 --export scann={s3}/out").status == 0
    assert_holds(annforge.open(f"{s3}/index"), range(20, 920), BASE[20:920])
    assert all(annforge.verify(f"{s3}/out{part}")["ok"] for part in ("", "/part-0", "/part-1"))
