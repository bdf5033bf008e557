import numpy as np
import pytest

import annforge
from annforge import InputError, ScannParams
from tests.support import embeddings, good_params, recall, stored, threshold

BASE, QUERIES = embeddings(6000)
UNIT = BASE / np.linalg.norm(BASE, axis=1, keepdims=True)


def residuals(index, base=BASE, copy=0):
    return base - stored(index, "centres")[stored(index, "leaves")[:, copy]]


def code_errors(index, base=BASE, copy=0):
    codes = stored(index, ("codes", "soar_codes")[copy]).repeat(index.info()["params"]["pq_dim"], 1)
    return residuals(index, base, copy) - stored(index, "codebook")[codes, np.arange(32)]


def mean_square(errors):
    return (errors**2).sum(axis=1).mean()


@threshold
@pytest.mark.parametrize(
    "worse", [{"n_leaves": 50}, {"kmeans_n_iters": 1}, {"kmeans_n_rows_train": 300}]
)
def test_training_parameters_improve_the_centroids(shared_build, worse):
    good = {"n_leaves": 100, "pq_bits": 4}
    before, after = (residuals(shared_build(BASE, ScannParams(**p))) for p in (good | worse, good))
    assert mean_square(after) < 0.99 * mean_square(before)


@threshold
@pytest.mark.parametrize(
    "worse", [{"pq_bits": 4}, {"pq_dim": 8}, {"pq_train_iters": 1}, {"pq_n_rows_train": 300}]
)
def test_pq_parameters_improve_the_codes(shared_build, worse):
    good = {"n_leaves": 20, "pq_bits": 8, "pq_dim": 4}
    before, after = (
        code_errors(shared_build(BASE, ScannParams(**p))) for p in (good | worse, good)
    )
    assert mean_square(after) < 0.98 * mean_square(before)


@threshold
@pytest.mark.parametrize(
    ("eta", "shard_rows"), [(0.5, 6000), (1, 50), (1.6, 6000), (1.6, 50), (8, 50)]
)
def test_centroids_follow_the_avq_formula(build, eta, shard_rows):
    base = BASE[:1500] * np.linspace(1, 7, 1500, dtype=np.float32)[:, None]
    base[:600] = base[0]  # a leaf too full for one read
    index = build(
        base, good_params("scann", n_leaves=12, partitioning_eta=eta), shard_rows=shard_rows
    )
    labels = stored(index, "leaves")[:, 0]
    expected = {}
    top = 0
    bottom = 0
    for leaf in np.unique(labels):
        rows = base[labels == leaf].astype(float)
        norms = np.linalg.norm(rows, axis=1)
        matrix = (norms ** (eta - 1)).sum() * np.eye(32) + (eta - 1) * (
            rows.T * norms ** (eta - 3)
        ) @ rows
        centroid = expected[leaf] = eta * np.linalg.solve(matrix, norms ** (eta - 1) @ rows)
        top, bottom = top + rows.sum(axis=0) @ centroid, bottom + len(rows) * centroid @ centroid
    wanted = np.array(list(expected.values())) * top / bottom
    np.testing.assert_allclose(stored(index, "centres")[list(expected)], wanted, atol=1e-3)


@threshold
def test_soar_gives_second_leaves_that_raise_recall(build):
    none, some = (build(BASE, good_params("scann", soar_lambda=value)) for value in (0, 1.5))
    spilled = stored(some, "leaves")[:, 1] >= 0
    assert (stored(none, "leaves")[:, 1] >= 0).mean() < 0.05 < 0.5 < spilled.mean()
    assert recall(some, BASE, QUERIES, n_probes=2) > recall(none, BASE, QUERIES, n_probes=2) + 0.03
    assert mean_square(code_errors(some, copy=1)[spilled]) < 0.2 * mean_square(
        residuals(some, copy=1)[spilled]
    )
    np.testing.assert_array_equal(
        stored(some, "soar_codes")[~spilled], stored(some, "codes")[~spilled]
    )


@threshold
def test_noise_shaping_moves_error_off_the_rows_direction(build):
    def along(threshold):
        shaping = {
            "pq_noise_shaping_threshold": threshold,
            "reordering_noise_shaping_threshold": threshold or np.nan,
        }
        index = build(UNIT, good_params("scann", metric="ip", **shaping))
        rounded = (stored(index, "bfloat16").astype(np.uint32) << 16).view(np.float32)
        return np.array(
            [
                ((e * UNIT).sum(axis=1) ** 2).mean()
                for e in (code_errors(index, UNIT), UNIT - rounded)
            ]
        )

    assert (along(0.6) < 0.6 * along(0)).all()


@threshold
def test_refine_uses_the_source_when_nothing_else_is_stored(build, tmp_path):
    np.save(source := tmp_path / "base.npy", BASE)
    index = build(source, ScannParams(n_leaves=40))
    assert recall(index, BASE, QUERIES) < 0.9 < 0.98 < recall(index, BASE, QUERIES, refine=10)
    moved = source.rename(tmp_path / "moved.npy")
    with pytest.raises(InputError, match="give it with `source`"):
        annforge.search(index.path, QUERIES, refine=10)
    assert annforge.open(index.path, source=moved).evaluate(QUERIES, refine=10)["recall"] > 0.98
    np.save(source, BASE[::-1])
    with pytest.raises(InputError, match="does not hold the vectors"):
        annforge.evaluate(index.path, QUERIES)


def test_the_codebook_sample_is_capped(build):
    known = build(BASE[:200], ScannParams(n_leaves=5, pq_n_rows_train=10**6)).info()
    assert known["params"]["pq_n_rows_train"] == 100_000
    assert "pq_n_rows_train shrinks" in known["notices"][0]
