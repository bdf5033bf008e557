import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from annforge import IvfFlatParams, ScannParams
from annforge.stages.kmeans import share_out
from annforge.stages.pq import train_codebook
from annforge.stages.precision import choose_quantizer
from annforge.stages.sample import stratified_picks
from tests.support import as_dtype, each_rounding, embeddings, stored, threshold

sizes = st.lists(st.integers(0, 200), min_size=1, max_size=20).filter(any).map(np.array)


@each_rounding
def test_two_level_kmeans_is_as_tight_as_plain_lloyd_and_as_even(build):
    base = embeddings(10_000)[0]
    centroids = base[:100].copy()
    for _ in range(24):
        labels = ((centroids**2).sum(axis=1) - 2 * base @ centroids.T).argmin(axis=1)
        centroids = np.array([base[labels == label].mean(axis=0) for label in range(100)])
    index = build(base, ScannParams(n_leaves=100, pq_bits=4))
    ours = stored(index, "leaves")[:, 0]
    error = ((base - stored(index, "centres")[ours]) ** 2).sum()
    assert error < 1.02 * ((base - centroids[labels]) ** 2).sum()
    assert np.bincount(ours).std() < 1.2 * np.bincount(labels).std()


def test_the_fastest_scale_is_taken_only_where_it_keeps_neighbours(kernels, monkeypatch):
    rows = embeddings(3000)[0]
    fine = np.ptp(rows, axis=0).max() / 254
    for factor, taken in ((1.5, 1.5), (30, 1)):
        monkeypatch.setattr(kernels, "fastest_scale", lambda _, step=factor * fine: step)
        assert choose_quantizer(kernels, rows).scale == pytest.approx(taken * fine)


@each_rounding
def test_the_two_roundings_differ_on_any_processor(kernels, rounding):
    rows = embeddings(3000)[0]
    ratio = choose_quantizer(kernels, rows).scale / (np.ptp(rows, axis=0).max() / 254)
    assert ratio > 1.5 if rounding == "coarse" else ratio == pytest.approx(1, abs=0.2)


@each_rounding
@pytest.mark.parametrize("dtype", ["float32", "uint8"])
def test_rounding_keeps_next_to_no_row_from_its_nearest_list(build, dtype):
    """IVF stores the centroids that its rows were sent to. ScaNN moves them afterwards."""
    base = as_dtype(embeddings(10_000)[0], dtype)
    index = build(base, IvfFlatParams(n_lists=100))
    centroids, (offsets,) = stored(index, "centres").astype(float), stored(index, "list_offsets")
    rows = base[stored(index, "list_rows")[:, 0]]
    nearest = ((centroids**2).sum(axis=1) / 2 - rows @ centroids.T).argmin(axis=1)
    misplaced = np.count_nonzero(np.arange(100).repeat(np.diff(offsets)) != nearest)
    assert misplaced <= 9  # 0 to 2 by seed; 16 to 72 if rounded points alone choose


def test_repeated_values_waste_no_codewords(kernels):
    rng = np.random.default_rng(0)
    rows = (rng.integers(16, size=(1000, 3)) * (rng.random((1000, 1)) < 0.2)).astype(np.float32)
    words = train_codebook(kernels, rows, np.arange(4), 16, 5, rng)
    assert (np.sort(words, axis=0) == np.arange(16)[:, None]).all()


@threshold
def test_early_rounds_on_a_few_rows_train_as_well_as_on_all(kernels, monkeypatch, build_seed):
    rng, bounds = np.random.default_rng(0), np.arange(0, 129, 2)
    rows = np.float32(rng.exponential(size=(4000, 128)) * (rng.random((4000, 128)) < 0.15))

    def error():
        words = train_codebook(kernels, rows, bounds, 16, 10, np.random.default_rng(build_seed + 1))
        return ((rows[:, None] - words) ** 2).reshape(4000, 16, 64, 2).sum(axis=3).min(axis=1).sum()

    on_a_few = error()
    monkeypatch.setattr("annforge.stages.pq._FULL_ROUNDS", 10)
    assert on_a_few < 1.03 * error()


@given(sizes, st.floats(0, 1))
def test_centroids_are_shared_out_exactly(sizes, share):
    least = np.count_nonzero(sizes)
    k = least + round(share * (sizes.sum() - least))
    counts = share_out(sizes, k)
    assert counts.sum() == k
    assert ((counts <= sizes) & (counts >= (sizes > 0))).all()


@given(sizes, st.floats(0, 1))
def test_picks_are_distinct_and_in_range(sizes, share):
    counts = (sizes * share).astype(int)
    picks = np.split(
        stratified_picks(sizes, counts, np.random.default_rng(0)), np.cumsum(counts)[:-1]
    )
    for size, count, chosen in zip(sizes, counts, picks, strict=True):
        assert len(set(chosen) & set(range(size))) == count
