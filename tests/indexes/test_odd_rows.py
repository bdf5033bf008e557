"""Outliers, extreme scales and ties must cost the other rows no recall."""

from itertools import product

import numpy as np
import pytest

import annforge
from annforge import IvfFlatParams, IvfSqParams, ScannParams, VamanaParams
from annforge.stages import lloyd, pq
from benchmarks.measure import Judge
from tests.support import assert_sound, embeddings, good_params, recall, stored

threshold, each_device = pytest.mark.threshold, pytest.mark.each_device
BASE, QUERIES = embeddings(2000)
FEW, MANY = [100, 900, 1700], slice(7, None, 40)
# Searches are narrow, so that any harm to an index shows.
LISTS, BEAM = {"n_probes": 10}, {"search_width": 32}
CASES = {
    "ivf-flat": ("ivf-flat", {"adaptive_centers": True}, LISTS),
    "ivf-sq": ("ivf-sq", {}, LISTS),
    "ivf-pq": ("ivf-pq", {"pq_bits": 6}, LISTS),
    "scann": ("scann", {"partitioning_eta": 1.5}, LISTS | {"refine": 4}),
    "vamana": ("vamana", {}, BEAM),
    "insert": ("vamana", {"method": "insert", "visited_size": 24}, BEAM),
    "cagra": ("cagra", {}, BEAM),
    "nn-descent": ("nn-descent", {}, {}),
}


def placeholders(rows=BASE):
    rows = rows.copy()
    rows[FEW[0]], rows[FEW[1]], rows[FEW[2], 5] = -999, 1e15, 1e8
    return rows


def changed(where, factor=1, shift=0):
    rows = BASE.copy()
    rows[where] = rows[where] * factor + shift
    return rows


ODD = {
    "placeholders": (placeholders(), QUERIES),
    "some 1e5 times as long": (changed(MANY, 1e5), QUERIES),
    "tiny": (BASE * 1e-24, QUERIES * 1e-24),
    "far from the origin, with zeros": (changed(MANY, 0, -1e4) + 1e4, QUERIES + 1e4),
    "mostly zeros": (changed(np.arange(2000) % 5 > 1, 0), QUERIES),
}


def params_of(kind, **more):
    name, own, _ = CASES[kind]
    return good_params(name, **own | more)


def found(kind, index, base, queries):
    """Recall. For nn-descent it is that of the stored lists, since its searches are exact."""
    if kind != "nn-descent":
        return recall(index, base, queries, **CASES[kind][2])
    rows, lists = np.arange(0, len(base), 10), stored(index, "neighbours")
    judge = Judge(base, base[rows], index.info()["metric"], k=7)
    return (judge.costs(lists[rows]) <= judge.costs(judge.truth)[:, -1:]).mean()


@pytest.fixture
def clean(shared_build):
    return lambda kind, **more: found(
        kind, shared_build(BASE, params_of(kind, **more)), BASE, QUERIES
    )


@threshold
@pytest.mark.parametrize(
    ("kind", "odd"),
    [*product(CASES, list(ODD)[:3]), *product(("ivf-sq", "scann", "vamana"), list(ODD)[3:])],
)
def test_other_rows_keep_their_recall(build, clean, kind, odd):
    base, queries = ODD[odd]
    index = build(base, params_of(kind), shard_rows=700 if "some" in odd else 2000)
    assert_sound(index)
    assert found(kind, index, base, queries) >= clean(kind) - 0.04


@threshold
@pytest.mark.parametrize("kind", ["scann", "vamana", "nn-descent"])
@pytest.mark.parametrize("odd", ["placeholders", "tiny"])
def test_under_inner_product_too(build, clean, kind, odd):
    base, queries = ODD[odd]
    index = build(base, params_of(kind, metric="ip"))
    assert found(kind, index, base, queries) >= clean(kind, metric="ip") - 0.05


@threshold
@pytest.mark.parametrize(
    "params",
    [
        good_params("ivf-sq", sq_bits=16),
        good_params("ivf-pq", codebook_kind="per_cluster", pq_bits=4, pq_dim=32),
    ],
    ids=["float16", "per_cluster"],
)
def test_other_codes_take_any_scale(build, params):
    usual = recall(build(BASE, params), BASE, QUERIES)
    for base, queries in (ODD["placeholders"], ODD["tiny"], (BASE * 3e17, QUERIES * 3e17)):
        assert recall(build(base, params), base, queries) >= usual - 0.03


@threshold
@pytest.mark.parametrize("kind", ["ivf-pq", "scann"])
def test_a_fifth_of_the_rows_on_another_scale(build, clean, kind):
    base = changed(slice(None, None, 5), 1000)
    assert found(kind, build(base, params_of(kind)), base, QUERIES) >= clean(kind) - 0.04


@threshold
@each_device
@pytest.mark.parametrize(
    "params",
    [
        good_params("ivf-sq", n_lists=24),
        good_params("scann", n_leaves=24),
        good_params("vamana", metric="ip"),
    ],
    ids=lambda params: params.kind,
)
def test_placeholders_among_tiny_values(build, params):
    base, queries = BASE[:300] * 1e-24, QUERIES[:20] * 1e-24
    base[7], base[200, 5] = -999, 1e8
    assert recall(build(base, params), base, queries) >= 0.93


@each_device
def test_exact_search_where_squares_all_but_underflow(build):
    base, queries = BASE[:500] * 3e-23, QUERIES[:20] * 3e-23
    assert recall(build(base, good_params("flat")), base, queries) == 1


@threshold
@pytest.mark.parametrize(
    ("kind", "small_sample"),
    [
        ("ivf-flat", {"kmeans_trainset_fraction": 0.2}),
        ("scann", {"kmeans_n_rows_train": 400, "pq_n_rows_train": 400}),
    ],
)
def test_placeholders_that_a_sample_would_miss_are_found(build, kind, small_sample):
    base = placeholders()
    index = build(base, params_of(kind, **small_sample))
    assert found(kind, index, base, QUERIES) >= 0.9
    assert index.search(base[FEW], 1, n_probes=1).ids[:, 0].tolist() == FEW


@threshold
@pytest.mark.parametrize("kind", ["ivf-flat", "ivf-pq", "scann", "vamana"])
def test_outliers_that_come_later(build, clean, tmp_path, caplog, kind):
    index, odd = build(BASE, params_of(kind)), np.vstack([placeholders()[FEW], BASE[MANY] * 1e5])
    caplog.clear()
    extended, base = annforge.extend(index, odd), np.vstack([BASE, odd])
    assert "53 rows are outliers" in caplog.text
    assert found(kind, extended, base, QUERIES) >= clean(kind) - 0.04
    if kind == "ivf-flat":
        assert (extended.search(odd, 1, n_probes=1).ids[:, 0] >= len(BASE)).all()
    merged = annforge.merge(tmp_path / "merged", [extended])
    assert found(kind, merged, base, QUERIES) >= clean(kind) - 0.04


def test_outliers_are_named(build, tmp_path):
    np.save(tmp_path / "odd.npy", placeholders())
    (told,) = build(tmp_path / "odd.npy", good_params("flat"), shard_rows=300).info()["notices"]
    assert told.startswith("3 rows are outliers")
    assert all(f"row {row} of {tmp_path / 'odd.npy'}" in told for row in FEW)
    (told,) = build(BASE * 1e-24, good_params("flat")).info()["notices"]
    assert "underflow" in told
    for ordinary in (BASE, BASE[:, :1]):
        assert build(ordinary, good_params("flat")).info()["notices"] == []


@threshold
@pytest.mark.parametrize(("kind", "least"), [("ivf-sq", 0.9), ("scann", 0.8), ("vamana", 0.96)])
def test_log_normal_norms(build, kind, least):
    """A code of a fixed size has to serve every scale, so the lossy kinds do lose a little."""
    rng = np.random.default_rng(0)
    base, queries = (
        (rows * rng.lognormal(0, 1.2, (len(rows), 1))).astype("f4") for rows in embeddings(5000)
    )
    assert found(kind, build(base, params_of(kind)), base, queries) >= least


@threshold
@pytest.mark.parametrize("kind", ["vamana", "cagra"])
def test_rows_that_are_all_as_far_apart(build, kind):
    base = np.eye(400, dtype=np.float32)
    index = build(base, params_of(kind, graph_degree=24))
    assert_sound(index)
    assert (index.search(base, 1, search_width=64).ids[:, 0] == np.arange(400)).mean() >= 0.93


@threshold(each_rounding=True)
def test_binary_rows_are_clustered_as_well_in_bytes_as_in_floats(build):
    base, errors = (embeddings(2000, 64)[0] > 0.8).astype(np.uint8), []
    for rows in (base, base.astype(np.float32)):
        centroids = stored(build(rows, IvfFlatParams(n_lists=40)), "centres")
        errors.append(((base[:, None] - centroids) ** 2).sum(axis=2).min(axis=1).mean())
    assert errors[0] < 1.03 * errors[1]


@threshold
def test_queries_that_point_away_from_the_rows(build, tmp_path, diskann):
    lengths = np.random.default_rng(0).lognormal(0, 0.4, (len(BASE), 1))
    base, queries = ((BASE + 2) * lengths).astype("f4"), -(QUERIES + 2)
    params, exports = VamanaParams(metric="ip"), {"diskann-ssd": tmp_path / "out"}
    index = build(base[:1700], params, shard_rows=600)
    assert recall(index, base[:1700], queries, **BEAM) >= 0.95
    index = annforge.extend(index, base[1700:], exports=exports)
    assert recall(index, base, -queries, **BEAM) >= 0.95
    (ids,), _ = diskann("disk", queries, tmp_path / "out", width=64)
    assert Judge(base, queries, "ip").recall(ids) >= 0.95


@threshold
def test_the_engines_keep_their_recall(build, tmp_path, caplog, diskann, faiss):
    names, folders, judges = ("placeholders", "some 1e5 times as long"), [], []
    for metric in ("l2", "ip"):
        for base, _ in map(ODD.get, names):
            folders.append(tmp_path / f"disk-{len(folders)}")
            build(base, VamanaParams(metric=metric), exports={"diskann-ssd": folders[-1]})
            judges.append(Judge(base, QUERIES, metric))
    assert caplog.text.count("diskann-ssd shortens rows longer than") == 1
    for judge, ids in zip(judges, diskann("disk", QUERIES, *folders, width=40)[0], strict=True):
        assert judge.recall(ids) >= 0.94
    bases = [ODD[name][0] for name in (*names, "mostly zeros")]
    folders = [tmp_path / f"faiss-{number}" for number in range(len(bases))]
    for base, folder in zip(bases, folders, strict=True):
        build(base, IvfSqParams(n_lists=40), exports={"faiss": folder})
    for base, ids in zip(bases, faiss(QUERIES, *folders, effort=10)["ids"], strict=True):
        assert Judge(base, QUERIES).recall(ids) >= 0.94


@pytest.mark.parametrize("distinct", [7, 2000])
def test_training_stops_once_it_has_converged(build, monkeypatch, distinct):
    def at_most(calls, function):
        left = iter(range(calls))
        return lambda *given: (next(left), function(*given))[1]

    monkeypatch.setattr(lloyd, "means", at_most(1000, lloyd.means))
    monkeypatch.setattr(pq, "encode_around", at_most(1000, pq.encode_around))
    rounds = {"kmeans_n_iters": 10**30, "pq_train_iters": 10**30}
    assert_sound(build(BASE[np.arange(2000) % distinct], good_params("scann", **rounds)))


def test_the_strongest_soar_that_is_accepted_can_be_exported(build, tmp_path):
    with pytest.raises(annforge.InputError, match="soar_lambda cannot be"):
        ScannParams(soar_lambda=1e300)
    params = good_params("scann", soar_lambda=1e38)
    assert_sound(build(BASE[:400], params, exports={"scann": tmp_path / "out"}))
