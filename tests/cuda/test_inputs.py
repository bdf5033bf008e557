"""CuPy arrays as sources and queries, and the choice of device for a search."""

import cupy
import numpy as np
import pytest
from cupy.device import counts

import annforge
from tests.support import contents, embeddings, good_params

BASE, QUERIES = embeddings(400, queries=10)


@pytest.mark.parametrize("device", ["cpu", "cuda"])
def test_cupy_arrays_are_sources_and_queries(build, device):
    index = build(cupy.asarray(BASE), good_params("scann"))
    assert contents(index) == contents(build(BASE, good_params("scann")))
    expected = index.search(QUERIES).ids
    np.testing.assert_array_equal(index.search(cupy.asarray(QUERIES)).ids, expected)
    np.testing.assert_array_equal(index.search(cupy.asarray(QUERIES[0])).ids, expected[:1])
    assert index.evaluate(cupy.asarray(QUERIES))["recall"] > 0.95


def test_a_search_left_to_choose_takes_the_gpu_only_if_the_index_fits(build):
    path, pool = build(BASE, good_params("flat")).path, cupy.get_default_memory_pool()
    for room, wanted in ((2**16, False), (2**24, True)):
        pool.set_limit(pool.used + room)
        counts.clear()
        try:
            annforge.open(path).search(QUERIES)
        finally:
            pool.set_limit(0)
        assert (counts["bytes_up"] >= BASE.nbytes) == wanted
