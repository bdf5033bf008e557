import numpy as np
import pytest

import annforge
from tests.support import embeddings

BASE, QUERIES = embeddings(500)
JOB = """
source = "data/base.npy"
metric = "ip"
evaluate = { queries = "data/queries.npy", k = 5 }

[[build]]
kind = "vamana"
index = "out/graph"
graph_degree = 16
export.diskann = { path = "out/diskann", include_dataset = false }

[[build]]
kind = "flat"
index = "out/flat"
metric = "cosine"
"""


@pytest.fixture
def job(tmp_path):
    (tmp_path / "data").mkdir()
    np.save(tmp_path / "data/base.npy", BASE)
    np.save(tmp_path / "data/queries.npy", QUERIES)
    return tmp_path / "job.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_builds_share_the_top_level_keys(job, encoding):
    job.write_text(JOB, encoding, newline="\r\n")
    graph, flat = annforge.run(job)["builds"]
    assert (graph["metric"], graph["params"]["graph_degree"], flat["metric"]) == (
        "ip",
        16,
        "cosine",
    )
    assert (flat["evaluation"]["k"], flat["evaluation"]["recall"]) == (5, 1)
    assert (job.parent / "out/diskann/ann").exists()
    assert not (job.parent / "out/diskann/ann.data").exists()


def test_one_build_needs_no_table_and_arguments_override_the_file(job):
    job.write_text('kind = "flat"\nsource = "data/base.npy"\nindex = "index"\nmemory = "1MB"')
    with pytest.raises(annforge.InputError, match="raise `memory`"):
        annforge.run(job)
    annforge.run(job, memory="1GB")
    np.save(job.parent / "data/base.npy", BASE[::-1])
    with pytest.raises(annforge.InputError, match="`overwrite=True`"):
        annforge.run(job, memory="1GB")
    assert annforge.run(job, memory="1GB", overwrite=True)["builds"][0]["rows"] == 500


@pytest.mark.parametrize(
    ("right", "wrong", "message"),
    [
        ("graph_degree", "graph_degre", "line 9: .* did you mean 'graph_degree'"),
        ("= 16", "= true", "graph_degree cannot be True"),
        ("= 16", "= ", r"not valid TOML.*line 9"),
        ("k = 5", "k =\xa05", r"correct '.*k =\\xa05"),
        ("k = 5", "kk = 5", "line 4: .* did you mean 'k'"),
        ('"ip"', "\u201cip\u201d", "use plain quotes"),
        pytest.param('"ip"', '"ip"' + " " * 2**20, "limit of 1 MiB", id="too long"),
        ('"flat"', '"flot"', "did you mean 'flat'"),
        ('kind = "flat"', "", "has no kind"),
        ('"out/flat"', '"out/graph"', "overlap"),
        ('"out/flat"', "5", "index cannot be 5"),
        ('metric = "cosine"', "workers = 2", "applies to the whole job"),
        ('metric = "cosine"', 'export = "diskann"', "must be a table"),
        ('metric = "cosine"', 'export.scann = "out/scann"', "cannot become scann"),
        ('path = "out/diskann", ', "", "has no folder"),
        ("queries.npy", "gone.npy", "gone.npy does not exist"),
        ("k = 5", "search_width = 5", "for a flat index"),
    ],
)
def test_a_mistake_anywhere_stops_the_job_before_it_starts(job, right, wrong, message):
    job.write_text(JOB.replace(right, wrong))
    with pytest.raises(annforge.InputError, match=message):
        annforge.run(job)
    assert not (job.parent / "out").exists()


@pytest.mark.parametrize(
    ("kind", "memory"), [("ivf_pq", "4GB"), ("IVF-PQ", "4 GiB"), (" Ivf-Pq", "4000 mb")]
)
def test_kinds_and_sizes_as_people_type_them(job, kind, memory):
    job.write_text(
        f'kind = "{kind}"\nsource = "data/base.npy"\nindex = "index"\nmemory = "{memory}"'
    )
    assert annforge.run(job)["builds"][0]["kind"] == "ivf-pq"
