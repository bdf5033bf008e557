"""The doctor's checks, on many more cases. test_vector_paths.py repeats them on other paths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from annforge.diagnostics.checks import CHECKS, DTYPES
from annforge.diagnostics.mirror import Mirror
from annforge.kernels.arrays import Groups, split_ranges

pytestmark = pytest.mark.each_device


@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("check", CHECKS)
def test_kernel(kernels, request, check, dtype):
    for case in range(request.config.getoption("cases")):
        rng = np.random.default_rng([case, DTYPES.index(dtype)])
        CHECKS[check](Mirror(kernels, set()), rng, dtype)


@given(st.lists(st.integers(0, 50), min_size=1), st.integers(1, 20))
def test_pieces_cover_their_ranges(sizes, most):
    groups = Groups.in_order(np, sizes)
    owner, starts, stops = split_ranges(groups.starts, groups.stops, most)
    assert [i for a, b in zip(starts, stops, strict=True) for i in range(a, b)] == list(
        groups.members
    )
    assert ((stops - starts <= most) & (starts >= groups.starts[owner])).all()
