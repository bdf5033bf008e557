"""A job with `extend = true` adds each row once, however its source grows."""

import os
import shutil
from pathlib import Path

import numpy as np
import pyarrow
import pyarrow.parquet
import pytest
import zarr

import annforge
from tests.support import embeddings, good_params, stored

BASE = embeddings(600)[0]
JOB = 'kind = "flat"\nindex = "index"\nextend = true\nshard_rows = 64\n'


def part(file, start, stop, rows=BASE, shift=0):
    Path(file).parent.mkdir(parents=True, exist_ok=True)
    columns = {
        "vector": list(rows[start:stop]),
        "id": [f"n{n + shift}" for n in range(start, stop)],
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), file, row_group_size=70)


@pytest.fixture
def night(cli):
    def run(source, more=""):
        Path("job.toml").write_text(f'{JOB}source = "{source}"\n{more}')
        ran = cli("run job.toml")
        assert ran.status == 0, ran.err
        return stored(annforge.open("index"), "vectors")

    return run


@pytest.mark.parametrize(("source", "more"), [("in", ""), ("in/*/*.parquet", 'ids = "id"')])
def test_a_folder_gains_files(night, source, more):
    for name, start, stop in (("m/5", 0, 150), ("m/6", 150, 300), ("a/1", 300, 450)):
        part(f"in/{name}.parquet", start, stop)
        for _ in range(2):
            np.testing.assert_array_equal(night(source, more), BASE[:stop])
    os.utime("in/m/5.parquet"), os.rename("in/m/6.parquet", "in/m/7.parquet")
    os.remove("in/a/1.parquet"), part("in/m/8.parquet", 450, 600)
    np.testing.assert_array_equal(night(source, more), BASE)
    found = annforge.search("index", BASE[::50], 1).ids[:, 0].tolist()
    assert found == [f"n{n}" if more else n for n in range(0, 600, 50)]
    shutil.move("in", "moved")
    np.testing.assert_array_equal(night(source.replace("in", "moved"), more), BASE)


def test_an_array_is_appended_to(night):
    group = zarr.create_group("in.zarr")
    for name, values in (("vectors", BASE), ("keys", np.arange(600) * 3)):
        group.create_array(name, data=values[:100], chunks=(70, *values.shape[1:]))
    for stop in (250, 600):
        start = len(night("in.zarr", 'ids = "keys"'))
        group["vectors"].append(BASE[start:stop]), group["keys"].append(np.arange(start, stop) * 3)
    np.testing.assert_array_equal(night("in.zarr", 'ids = "keys"'), BASE)
    assert stored(annforge.open("index"), "ids")[:, 0].tolist() == list(range(0, 1800, 3))


def test_one_file_is_replaced_each_night(night):
    for start in (0, 200, 200, 400):
        np.save("today.npy", BASE[start : start + 200])
        os.utime("today.npy", (5, 5))
        np.testing.assert_array_equal(night("today.npy"), BASE[: start + 200])


def test_bad_rows_are_skipped_once(night):
    rows = BASE.copy()
    rows[[0, 149, 160]] = np.nan
    for start in (0, 150, 300):
        part(f"in/{start}.parquet", start, start + 150, rows)
        os.utime("in/0.parquet")
        found = night("in", 'on_bad_row = "skip"\nids = "id"')
    np.testing.assert_array_equal(found, np.delete(BASE[:450], [0, 149, 160], axis=0))


@pytest.mark.parametrize("change", [{"rows": BASE[::-1]}, {"shift": 1000}])
def test_a_file_that_has_changed_among_others_is_refused(night, cli, change):
    part("in/1.parquet", 0, 100), part("in/2.parquet", 100, 200)
    night("in", 'ids = "id"')
    part("in/1.parquet", 0, 100, **change), part("in/3.parquet", 200, 300)
    ran = cli("run job.toml")
    assert ran.status == 2 and "1.parquet has changed since its rows were added" in ran.err
    assert annforge.info("index")["rows"] == 200


def test_the_originals_are_found_in_a_folder_that_has_grown_or_moved(cli):
    part("in/5.parquet", 0, 300)
    annforge.build("in", "index", good_params("ivf-sq"))
    part("in/1.parquet", 300, 450)
    assert "has 300 rows of" in cli("extend index in").err
    part("in/3.parquet", 450, 600)
    rows = list(range(0, 450, 9))
    assert annforge.search("index", BASE[rows], 1, refine=8).ids[:, 0].tolist() == rows
    shutil.move("in", "moved")
    moved = annforge.open("index", source="moved")
    assert moved.search(BASE[rows], 1, refine=8).ids[:, 0].tolist() == rows
