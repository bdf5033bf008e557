"""cuVS's own spellings of values work in Python, flags and job files."""

import enum
import re
from pathlib import Path

import numpy as np
import pytest

import annforge
from annforge import CagraParams, FlatParams, InputError, IvfPqParams, VamanaParams
from annforge.indexes.ivf.pq.params import IvfPqSearch
from annforge.operations.tune import TuneOptions
from tests.support import embeddings

SPELLINGS = [
    (FlatParams, "metric", "l2", "L2 sqeuclidean L2Expanded DistanceType::L2Unexpanded"),
    (VamanaParams, "metric", "ip", "inner_product InnerProduct cuvsDistanceType.InnerProduct"),
    (TuneOptions, "metric", "cosine", "Cosine CosineExpanded"),
    (FlatParams, "metric", "l1", "L1 cityblock"),
    (FlatParams, "metric", "minkowski", "lp LpUnexpanded"),
    (IvfPqParams, "codebook_kind", "per_subspace", "subspace codebook_gen::PER_SUBSPACE"),
    (IvfPqParams, "codebook_kind", "per_cluster", "cluster CUVS_IVF_PQ_CODEBOOK_GEN_PER_CLUSTER"),
    (CagraParams, "build_algo", "nn_descent", "NN_DESCENT nn-descent"),
    (CagraParams, "build_algo", "ivf_pq", "IVF_PQ"),
    (CagraParams, "build_algo", "partition", "AUTO_SELECT"),
    (IvfPqSearch, "lut_dtype", "float32", "CUDA_R_32F float"),
    (IvfPqSearch, "lut_dtype", "uint8", "cuda_r_8u CUDA_R_8I fp8"),
    (IvfPqSearch, "internal_distance_dtype", "float16", "cuda_r_16f half"),
]


def test_each_spelling_in_python(caplog):
    for group, setting, ours, theirs in SPELLINGS:
        for name in theirs.split():
            assert getattr(group(**{setting: name}), setting) == ours, name
    assert IvfPqSearch(lut_dtype=np.int8).lut_dtype == "uint8"
    assert FlatParams(metric=enum.IntEnum("Metric", "InnerProduct").InnerProduct).metric == "ip"
    assert not caplog.text


@pytest.mark.parametrize("name", ["euclidean", "L2SqrtExpanded", "L2SqrtUnexpanded"])
def test_the_root_of_l2_gets_a_notice_that_distances_are_squared(caplog, name):
    assert VamanaParams(metric=name).metric == "l2"
    assert "squared distances" in caplog.text


def test_what_we_lack_is_refused_as_it_was_spelled():
    for name in ("LpUnexpanded", "BitwiseHamming"):
        with pytest.raises(InputError, match=re.escape(f"metric cannot be {name!r}")):
            VamanaParams(metric=name)
    with pytest.raises(InputError, match="cannot be 'CUDA_R_8U'"):
        IvfPqSearch(internal_distance_dtype="CUDA_R_8U")


def test_flags_and_job_files(cli):
    base, queries = embeddings(300, 8, queries=5)
    np.save("base.npy", base), np.save("queries.npy", queries)
    built = cli("build ivf_pq base.npy index --metric euclidean --codebook-kind cluster")
    assert built.status == 0 and built.err.count("squared distances") == 1
    params = annforge.info("index")["params"]
    assert (params["metric"], params["codebook_kind"]) == ("l2", "per_cluster")
    assert cli("search index queries.npy --lut-dtype cuda_r_16f --out found.npz").status == 0
    halves = annforge.search("index", queries, lut_dtype="float16")
    np.testing.assert_array_equal(np.load("found.npz")["distances"], halves.distances)
    Path("job.toml").write_text(
        'source = "base.npy"\nindex = "exact"\nkind = "brute_force"\nmetric = "InnerProduct"\n'
    )
    assert cli("run job.toml").status == 0
    assert [annforge.info("exact")[key] for key in ("kind", "metric")] == ["flat", "ip"]
