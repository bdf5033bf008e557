"""What an engine cannot hold is refused before the build, or stated."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import annforge
from annforge import InputError
from annforge.exports import format_named
from annforge.exports.faiss.limits import largest_array
from annforge.exports.scann import most_leaves
from annforge.storage.index import Manifest
from tests.support import PARAMS, embeddings, exports_of, good_params

BASE = embeddings(600, 8)[0]
PLANNED = Manifest("flat", 1, 768, "float32", {}, 0, 1, 1, [], "", [])


def check(name, kind, rows, **params):
    planned = replace(PLANNED, kind=kind, rows=rows, params=PARAMS[kind](**params).model_dump())
    format_named(name).check(planned, format_named(name).options())


@pytest.mark.parametrize(
    ("name", "kind", "most"),
    [
        *((name, "vamana", 2**31 - 1) for name in ("diskann", "diskann-ssd", "hnswlib")),
        ("knn", "nn-descent", 2**31 - 1),
        ("scann", "scann", 2**30 - 1),
    ],
)
def test_too_many_rows_are_refused(name, kind, most):
    check(name, kind, most)
    with pytest.raises(InputError, match=f"at most {most:,} rows"):
        check(name, kind, most + 1)


def test_only_an_array_of_a_tebibyte_gets_the_notice_about_faiss(caplog):
    check("faiss", "flat", 2**40 // 3072)
    check("faiss", "ivf-flat", 10**10)  # each list is an array of its own
    assert not caplog.text
    check("faiss", "flat", 2**40 // 3072 + 1)
    assert "set_deserialization_vector_byte_limit" in caplog.text


def test_the_printed_lines_raise_faiss_limit_far_enough(build, tmp_path, monkeypatch, faiss):
    """Both limits are lowered to half of what we take for the largest array, so it is refused."""
    skewed = np.concatenate([BASE, BASE[:1].repeat(2000, axis=0)])
    script = f"import faiss, numpy, pytest\nquery = numpy.float32({BASE[5].tolist()})\n"
    for number, (rows, params) in enumerate(
        [
            (BASE, good_params("flat")),
            (BASE, good_params("cagra")),  # its edges are larger than its vectors
            (BASE, good_params("ivf-flat", n_lists=300)),  # its centroids are
            (skewed, good_params("ivf-flat")),
            (skewed, good_params("ivf-sq")),
            (skewed, good_params("ivf-pq", pq_bits=4)),
        ]
    ):
        known = (index := build(rows, params)).info()
        built = replace(PLANNED, **{key: known[key] for key in ("kind", "rows", "dim", "params")})
        limit = largest_array(replace(built, statistics=known["statistics"])) // 2
        monkeypatch.setattr("annforge.exports.faiss.limits.ARRAY_LIMIT", limit)
        export = annforge.export(index, "faiss", tmp_path / str(number))
        script += (
            f"faiss.set_deserialization_vector_byte_limit({limit})\n"
            f"pytest.raises(RuntimeError, faiss.read_index, {export['path'] + '/index.faiss'!r})\n"
            f"{export['how_to_open']}\nassert 5 in ids\n"
        )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=120)


def test_centroids_beyond_protobuf_are_refused_before_the_build(build, tmp_path, monkeypatch):
    assert most_leaves(768) == 695_879  # as in the manual
    monkeypatch.setattr("annforge.exports.scann.MOST_BYTES", 2000)
    most, exports = most_leaves(8), {"scann": tmp_path / "out"}
    with pytest.raises(InputError, match=f"n_leaves of at most {most}"):
        build(BASE, good_params("scann", n_leaves=most + 1), exports=exports)
    assert not list(tmp_path.iterdir())
    build(BASE, good_params("scann", n_leaves=most), exports=exports)
    assert 1900 < (tmp_path / "out/serialized_partitioner.pb").stat().st_size <= 2000


def test_the_largest_degree_loads(build, tmp_path, diskann, faiss, hnswlib):
    exports, queries = exports_of("cagra", tmp_path), BASE[::60]
    index = build(BASE, annforge.CagraParams(graph_degree=512), exports=exports)
    assert index.info()["statistics"]["largest_degree"] == 512
    for ids in (
        diskann("disk", queries, exports["diskann-ssd"], k=1)[0],
        faiss(queries, exports["faiss"], k=1)["ids"],
        hnswlib("l2", queries, exports["hnswlib"], k=1)["ids"],
    ):
        assert ids.ravel().tolist() == list(range(0, 600, 60))
