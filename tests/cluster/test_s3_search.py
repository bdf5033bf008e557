"""Scattered rows of an index in a bucket are read by ranges."""

import numpy as np
import pytest

import annforge
from annforge.storage.index import open_index
from annforge.storage.scattered_rows import read_rows
from tests.support import embeddings

pytestmark = pytest.mark.xdist_group("s3")


def test_scattered_rows(s3):
    base, rows = embeddings(600)[0], np.array([0, 1, 3, 90, 91, 199, 200, 450, 599])
    annforge.build(base, str(s3 / "index"), annforge.VamanaParams(), shard_rows=200)
    arrays = open_index(s3 / "index").arrays
    np.testing.assert_array_equal(read_rows(arrays, "vectors", rows), base[rows])
