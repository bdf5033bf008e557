"""A source in a bucket gives the rows that it gives on a disk, and an outage is not damage."""

import numpy as np
import pytest
import zarr

from annforge import InputError
from annforge.errors import UnreachableError
from annforge.storage import retries
from annforge.storage.files import listing, write_file
from annforge.storage.sources import open_source
from tests.storage import test_folders, test_formats, test_holes
from tests.storage.reading import ROWS, assert_rows, rows_in, write_parquet

pytestmark = pytest.mark.xdist_group("s3")


@pytest.fixture
def upload(s3, tmp_path):
    def copy():
        for file in listing(tmp_path):
            write_file(s3 / file, (tmp_path / file).read_bytes())
        return s3

    return copy


def test_a_tree_and_its_globs(upload, tmp_path):
    test_folders.write_tree(tmp_path)
    test_folders.assert_tree(upload())


def test_columns_holes_and_logs(upload, tmp_path):
    np.save(tmp_path / "columns.npy", np.asfortranarray(ROWS))
    test_holes.with_hole(tmp_path / "holed", **test_holes.LAYOUTS["shards"])
    write_parquet(tmp_path / "table/day=1/0.parquet")
    write_parquet(tmp_path / "table/_delta_log/0.checkpoint.parquet")
    test_holes.virtual(tmp_path, (0, 60))
    bucket = upload()
    np.testing.assert_array_equal(open_source(bucket / "columns.npy").read(7, 31), ROWS[7:31])
    refused = {"holed": "lacks a chunk", "table/day=1": "Delta", "all.h5": "in other files"}
    for name, cause in refused.items():
        with pytest.raises(InputError, match=cause):
            rows_in(bucket / name)


@pytest.mark.parametrize("name", ["packed.npz", "groups.parquet", "ann.hdf5", "a.zarr"])
def test_an_outage_from_any_request_on(upload, proxy, tmp_path, monkeypatch, name):
    monkeypatch.setenv(retries.TIMEOUT, "0")
    if name == "a.zarr":
        zarr.create_group(tmp_path / name)["e"] = test_formats.BASE
    else:
        test_formats.FORMATS[name](tmp_path / name)
    place, requests = upload() / name, []
    proxy.fails = lambda method, path: requests.append(path)
    assert_rows(place, test_formats.BASE)
    for served in np.unique(np.linspace(0, len(requests) - 1, 6, dtype=int)):
        turns = iter(range(10**9))
        proxy.fails = lambda method, path, turns=turns, served=served: next(turns) >= served
        with pytest.raises(UnreachableError, match="cannot be reached"):
            rows_in(place)
