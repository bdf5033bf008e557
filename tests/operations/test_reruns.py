"""What a job may still do when it is run again: in another mode, or with less access."""

import errno
from contextlib import contextmanager

import numpy as np
import pytest

import annforge
from annforge import FlatParams, InputError
from annforge.runtime import budget
from annforge.storage import leases, transactions
from annforge.storage.sources import ArraySource
from tests.support import digest, embeddings, good_params, stored

BASE, QUERIES = embeddings(3000)


def test_work_from_before_a_bad_row_was_skipped_is_not_resumed(tmp_path, monkeypatch):
    """Every row after the bad one moves up, so blocks that were stored are in the wrong place."""
    monkeypatch.setattr(transactions, "_WORTH_KEEPING_SECONDS", -1)
    rows = BASE.copy()
    rows[5] = np.nan
    np.save(source := tmp_path / "base.npy", rows)
    arguments = source, tmp_path / "index", FlatParams()
    with pytest.raises(InputError, match="row 5"):
        annforge.build(*arguments, shard_rows=100)
    told = []
    index = annforge.build(
        *arguments, shard_rows=100, on_bad_row="skip", progress=lambda *each: told.append(each)
    )
    np.testing.assert_array_equal(stored(index, "vectors"), np.delete(BASE, 5, axis=0))
    assert next(done for stage, done, _ in told if stage == "read") == 0


@contextmanager
def read_only(folder, target):
    """The tests may run as root, whom permissions do not stop."""
    if target.name == "index":
        raise OSError(errno.EROFS, "Read-only file system")
    with leases.exclusive(folder, target) as confirm:
        yield confirm


@pytest.mark.parametrize("hindrance", ["read-only", "busy"])
def test_a_finished_index_passes_its_gate_without_being_written(tmp_path, monkeypatch, hindrance):
    path, params = tmp_path / "index", good_params("ivf-sq")
    first, before = annforge.build(BASE, path, params, min_recall=0.8).info(), digest(path)
    with leases.exclusive(path, path):
        if hindrance == "read-only":
            monkeypatch.setattr(transactions, "exclusive", read_only)
        exports = {"faiss": tmp_path / "out"}
        assert annforge.build(BASE, path, params, min_recall=0.8, exports=exports).info() == first
        with pytest.raises((OSError, InputError), match=r"Read-only|another job is writing"):
            annforge.build(BASE, path, params, min_recall=0.3)  # it has another setting to store
    assert digest(path) == before and annforge.verify(tmp_path / "out")["ok"]


def test_exports_that_fit_on_the_disk_only_one_at_a_time_are_refused(build, tmp_path, monkeypatch):
    index = build(BASE, good_params("vamana"))
    annforge.export(index, "faiss", tmp_path / "one")
    free = int(1.5 * (tmp_path / "one/index.faiss").stat().st_size)
    monkeypatch.setattr(budget, "free_bytes", lambda path: 2**40 if path == index.path else free)
    exports = {name: tmp_path / name for name in ("faiss", "hnswlib")}
    with pytest.raises(InputError, match="of disk"):
        annforge.build(BASE, index.path, good_params("vamana"), exports=exports)


def test_exports_in_a_list_are_refused(build):
    with pytest.raises(InputError, match="map each format to its folder"):
        build(BASE, FlatParams(), exports=["faiss"])


def test_a_plan_reads_no_rows_of_an_array(monkeypatch):
    monkeypatch.setattr(ArraySource, "_read", None)
    assert annforge.plan(BASE, FlatParams())["rows"] == len(BASE)
