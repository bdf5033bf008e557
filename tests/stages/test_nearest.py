import numpy as np
import pytest
from numpy.testing import assert_array_equal

from annforge.kernels import active_kernels
from annforge.kernels.packed_edges import Edges
from annforge.stages.nearest import ids_of


@pytest.mark.parametrize("rows", [0, 5, 70_001])
def test_ids_are_copied_whole_in_any_number_of_parts(rows):
    kernels, ids = active_kernels(), np.random.default_rng(0).integers(-1, 99, (rows, 16))
    edges = Edges.of_costs(kernels.xp, kernels.xp.ones(ids.shape), kernels.put(ids))
    assert_array_equal(kernels.get(ids_of(kernels, edges[:, :9])), ids[:, :9])
