"""Edge lists, groups and walks against plain Python."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from annforge.kernels.arrays import NO_KEY, UNREACHED, Groups, key_ids, pieces

seeds, widths = st.integers(0, 2**32), st.sampled_from([8, 24, 64])


def random_lists(kernels, rng, width, nodes=50, offers=900):
    sources = rng.integers(nodes, size=offers, dtype=np.int32)
    keys = (rng.integers(1, 20, (offers, 3)) << 32 | rng.integers(nodes, size=(offers, 3))).astype(
        "u8"
    )
    keys[rng.random(keys.shape) < 0.1] = NO_KEY
    lists = kernels.empty_lists(nodes, width)
    kernels.add_edges(lists, sources, keys)
    return lists, sources, keys


def held(keys):
    return [int(key) for key in keys if key != NO_KEY]


@given(seeds, widths)
def test_a_list_keeps_its_smallest_keys_whatever_their_order(kernels, seed, width):
    lists, sources, keys = random_lists(kernels, np.random.default_rng(seed), width)
    for node, row in enumerate(lists):
        least = {key % 2**32: key for key in sorted(held(keys[sources == node].ravel()))[::-1]}
        least.pop(node, None)
        assert held(row) == sorted(least.values())[:width]


@given(seeds, widths)
def test_reverse_edges(kernels, seed, width):
    lists = random_lists(kernels, np.random.default_rng(seed), 24)[0]
    edges = [
        (key % 2**32, key >> 32 << 32 | node) for node, row in enumerate(lists) for key in held(row)
    ]
    for node, row in enumerate(kernels.reverse_edges(lists, width)):
        assert held(row) == sorted(key for target, key in edges if target == node)[:width]


@given(seeds)
def test_renumber(kernels, seed):
    rng = np.random.default_rng(seed)
    lists, ids = random_lists(kernels, rng, 24)[0], rng.integers(2**31, size=50, dtype=np.int32)
    rows = rng.integers(50, size=70, dtype=np.int32)
    for row, keys in zip(rows, kernels.renumber(lists, rows, ids), strict=True):
        assert held(keys) == sorted(
            key >> 32 << 32 | int(ids[key % 2**32]) for key in held(lists[row])
        )


@given(seeds)
def test_reach_gives_a_tree_over_just_the_reachable_nodes(kernels, seed):
    lists = random_lists(kernels, np.random.default_rng(seed), 8, offers=40)[0]
    parents, expected = np.full(50, UNREACHED, np.int32), {0}
    parents[0] = 0
    kernels.reach(lists, np.zeros(1, np.int32), parents)
    for _ in range(50):
        expected |= {key % 2**32 for node in expected for key in held(lists[node])}
    assert set(np.flatnonzero(parents != UNREACHED)) == expected
    assert all(node in key_ids(lists[parents[node]]) for node in expected - {0})


@given(seeds, st.sampled_from([1, 100, 100_000]))
def test_grouping_keeps_order(kernels, seed, rows):
    rng = np.random.default_rng(seed)
    members = rng.permutation(rows).astype(np.int32)
    labels = rng.integers(-1, 5, (rows, 2), dtype=np.int32)
    groups = kernels.group_by_label(members, labels, 6)
    for label in range(6):
        expected = members[np.nonzero(labels == label)[0]]
        assert np.array_equal(groups.cut(label, label + 1).members, expected)


@given(st.lists(st.integers(0, 50), min_size=1), st.integers(1, 20))
def test_pieces_cover_their_ranges(sizes, most):
    groups = Groups.in_order(np, sizes)
    owner, starts, stops = pieces(groups.starts, groups.stops, most)
    assert [i for a, b in zip(starts, stops, strict=True) for i in range(a, b)] == list(
        groups.members
    )
    assert ((stops - starts <= most) & (starts >= groups.starts[owner])).all()
