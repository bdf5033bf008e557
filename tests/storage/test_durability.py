"""A power cut at any step leaves the old result or the new one, and after success the new one."""

import errno
import os
import threading
from contextlib import closing, suppress
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge.storage.index import find_index
from tests.storage.power_cut import Disk
from tests.support import embeddings

BASE = embeddings(90, dim=8)[0]
JOB = """kind = "flat"\nsource = "source"\nindex = "disk/new/index"\nshard_rows = 30\n"""
JOBS = {
    "rebuild": JOB + 'overwrite = true\nexport.faiss = "disk/out"',
    "extend": JOB + "extend = true\nmin_recall = 1",
    "publish": JOB + 'overwrite = true\npublish = { path = "disk/served", keep = 1 }',
}


def rows_in(path):
    """Of a whole index, or export of a flat one. None if there is none."""
    if not (os.path.lexists(path) if path.name == "out" else find_index(path.resolve())):
        return None
    assert annforge.verify(path)["problems"] == []
    if path.name == "out":
        return (path / "index.faiss").stat().st_size // BASE[0].nbytes - 1
    index = annforge.open(path)
    assert (index.search(BASE[:30], 1).ids[:, 0] == np.arange(30)).all()
    return index.info()["rows"]


def cut_at_every_step(tmp_path, monkeypatch, job, first=False):
    (tmp_path / "source").mkdir(), (root := tmp_path / "disk").mkdir()
    (file := tmp_path / "job.toml").write_text(JOBS[job])
    np.save(tmp_path / "source/1.npy", BASE[:60])
    if not first:
        annforge.run(file)
    np.save(tmp_path / "source/2.npy", BASE[60:])
    with closing(Disk(root)) as disk:
        with disk.watching(monkeypatch):
            annforge.run(file)
        final = disk.after_a_cut_now()
    monkeypatch.setattr(os, "fsync", int)  # from here on it only takes time
    names = {"rebuild": ["out"], "extend": [], "publish": ["served/current/index"]}[job]
    results, seen = [root / name for name in ("new/index", *names)], set()
    disk.restore(final)
    assert list(map(rows_in, results)) == [90] * len(results)
    for number, image in enumerate(disk.images.values()):
        disk.restore(image)
        seen.update(map(rows_in, results))
        if number % 5 == 0:
            annforge.run(file)
            assert list(map(rows_in, results)) == [90] * len(results)
    assert len(disk.images) > 30
    return seen


@pytest.mark.parametrize("job", JOBS)
def test_the_old_result_or_the_new_one_is_whole(tmp_path, monkeypatch, job):
    assert cut_at_every_step(tmp_path, monkeypatch, job) == {60, 90}


def test_a_first_result_is_whole_or_absent(tmp_path, monkeypatch):
    assert cut_at_every_step(tmp_path, monkeypatch, "rebuild", first=True) == {None, 90}


@pytest.mark.parametrize("left_out", ["index_folder.sync_tree", "files.sync_open"])
def test_the_model_notices_a_missing_sync(tmp_path, monkeypatch, left_out):
    monkeypatch.setattr(f"annforge.storage.{left_out}", str)
    with pytest.raises((AssertionError, annforge.DamagedIndexError)):
        cut_at_every_step(tmp_path, monkeypatch, "extend")


def test_an_export_that_died_between_two_renames_is_put_back(build, tmp_path, monkeypatch):
    """NFS cannot exchange two folders in one step."""
    out, rename = tmp_path / "out", Path.rename
    index = build(BASE[:60], annforge.FlatParams(), exports={"faiss": out})
    annforge.extend(index, BASE[60:])

    def stop(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("annforge.storage.files._EXCHANGE", -1)
    with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
        patch.setattr(Path, "rename", lambda old, new: (stop if new == out else rename)(old, new))
        annforge.export(index, "faiss", out)
    assert rows_in(out) is None
    with suppress(KeyboardInterrupt):
        annforge.export(index, "faiss", out, progress=stop)
    assert rows_in(out) == 60
    annforge.export(index, "faiss", out)
    assert rows_in(out) == 90


def test_a_worker_syncs_what_it_writes(tmp_path, monkeypatch):
    """The client's own syncs do not reach what another machine holds in its cache."""
    from distributed import Client

    from annforge.storage import receipts

    synced, sync_all = [], receipts.sync_all

    def spy(files):
        synced.extend(file.name for file in files if "Dask" in threading.current_thread().name)
        sync_all(files)

    monkeypatch.setattr(receipts, "sync_all", spy)
    np.save(source := tmp_path / "base.npy", BASE)
    local = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": None}
    with Client(processes=False, **local) as client:
        where = {"client": client, "shard_rows": 45, "exports": {"faiss": tmp_path / "out"}}
        annforge.build(source, tmp_path / "index", annforge.FlatParams(), **where)
    assert sorted(synced) == ["c.0.0", "c.1.0", "index.faiss"]


def test_what_could_not_be_synced_is_written_again(tmp_path, monkeypatch):
    fsync, told = os.fsync, []

    def failing(descriptor):
        if os.readlink(f"/proc/self/fd/{descriptor}").endswith("c.0.0"):
            raise OSError(errno.EIO, "Input/output error")
        fsync(descriptor)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="cannot sync"):
        patch.setattr(os, "fsync", failing)
        annforge.build(BASE, tmp_path, annforge.FlatParams())
    annforge.build(BASE, tmp_path, annforge.FlatParams(), progress=lambda *now: told.append(now))
    assert told == [("read", 0, 1), ("read", 1, 1)]
