"""`search --out` writes what its name says, and replaces only its own results."""

import zipfile
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

import annforge
from annforge.storage.results import save_results
from tests.storage.reading import ROWS


@pytest.fixture
def search(cli):
    np.save("queries.npy", ROWS[:2])
    annforge.build(ROWS[:2], "index", annforge.FlatParams(), ids=[2**53 + 1, 5])
    return lambda out, k=3: cli(f"search index queries.npy -k {k} --out {out}")


def test_parquet_has_a_row_for_each_query(search, cli):
    assert search("found.parquet", 1).status == search("found.parquet").status == 0
    assert pq.read_table("found.parquet").to_pydict() == {
        "ids": [[2**53 + 1, 5, -1], [5, 2**53 + 1, -1]],
        "distances": [[0, 64, np.inf]] * 2,
    }
    annforge.build(ROWS[:2], "index", annforge.FlatParams(), ids=["a", "\u6587"], overwrite=True)
    assert search("found.parquet").status == 0
    assert pq.read_table("found.parquet")["ids"][1].as_py() == ["\u6587", "a", ""]
    line = "evaluate index --queries queries.npy -k 3 --ground-truth found.parquet --json"
    assert '"recall": 1.0' in cli(line).out


def test_a_file_of_the_users_is_never_replaced(search):
    for name in ("ours.npz", "added.npz", "ours.parquet"):
        assert search(name).status == 0
    np.savez("saved.npz", **np.load("ours.npz"))
    with zipfile.ZipFile("added.npz", "a") as archive:
        archive.writestr("notes.txt", "keep me")
    pq.write_table(pq.read_table("ours.parquet"), "copied.parquet")
    for name in ("saved.npz", "added.npz", "copied.parquet"):
        before, ran = Path(name).read_bytes(), search(name)
        assert (ran.status, Path(name).read_bytes()) == (2, before)
        assert "something other than search results" in ran.err


def test_nor_one_that_appears_during_the_search(tmp_path):
    def parts():
        (tmp_path / "found.npz").write_text("keep me")
        yield np.int64([[1]]), np.float32([[0]])

    with pytest.raises(annforge.InputError, match="something other than search results"):
        save_results(tmp_path / "found.npz", (1, 1), "<i8", parts())
    assert [file.read_text() for file in tmp_path.iterdir()] == ["keep me"]


def test_the_suffix_of_another_format_is_refused(search):
    for name in ("a.csv", "a.npy", "a.h5", "a.JSON", "a.zarr", "a.arrow"):
        ran = search(name)
        assert (ran.status, Path(name).exists()) == (2, False)
        assert "end the name in .npz or .parquet" in ran.err
    assert search("run.1").status == 0 and np.load("run.1")["ids"][1, 0] == 5
