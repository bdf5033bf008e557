"""An index appears whole or not at all, and never answers from a damaged file."""

import json
import subprocess
import sys

import numpy as np
import pytest

import annforge
from annforge import DamagedIndexError, FlatParams, InputError, VamanaParams
from tests.support import PARAMS, digest, embeddings, entries, good_params, stored

BASE, QUERIES = embeddings(1000)
KILLED_BUILD = """
import os, sys, numpy, annforge
def die(stage, done, total):
    if stage == sys.argv[2]: os._exit(9)
annforge.build(numpy.ones((50, 32)), sys.argv[1], annforge.VamanaParams(), overwrite=True,
               exports={"diskann": sys.argv[1] + "-out"}, progress=die)
"""


def killed_at(stage, path):
    assert (
        subprocess.run([sys.executable, "-c", KILLED_BUILD, path, stage], timeout=120).returncode
        == 9
    )


def test_a_killed_build_leaves_the_old_index_and_blocks_nothing(tmp_path):
    path = tmp_path / "index"
    killed_at("build subgraph", path)
    with pytest.raises(InputError, match="has not finished"):
        annforge.open(path)
    annforge.build(BASE, path, FlatParams())
    (path / "notes.txt").write_text("mine")
    killed_at("build subgraph", path)
    np.testing.assert_array_equal(stored(annforge.open(path), "vectors"), BASE)
    annforge.build(BASE[:10], path, FlatParams(), overwrite=True)
    assert annforge.info(path)["rows"] == 10
    assert entries(path) == [
        "annforge-2",
        "notes.txt",
        "zarr.json",
    ]


def test_a_killed_export_leaves_the_old_one(tmp_path):
    path, out = tmp_path / "index", tmp_path / "index-out"
    annforge.build(BASE, path, VamanaParams(), exports={"diskann": out})
    before = digest(out)
    killed_at("write diskann", path)
    assert digest(out) == before
    annforge.export(path, "diskann", out)
    assert digest(out) != before
    assert sorted(entry.name for entry in tmp_path.iterdir()) == ["index", "index-out"]


def test_the_old_index_is_readable_and_locked_during_a_rebuild(tmp_path):
    path, rows_seen = tmp_path / "index", []
    annforge.build(BASE, path, FlatParams())

    def meanwhile(stage, done, total):
        rows_seen.append(len(stored(annforge.open(path), "vectors")))
        with pytest.raises(InputError, match="another job is writing"):
            annforge.build(BASE[:5], path, FlatParams(), overwrite=True)

    annforge.build(BASE[:10], path, FlatParams(), overwrite=True, progress=meanwhile)
    assert rows_seen == [1000, 1000]


@pytest.mark.parametrize("kind", PARAMS)
@pytest.mark.parametrize("damage", ["flipped", "cut short", "deleted"])
def test_search_never_answers_from_a_damaged_chunk(build, kind, damage):
    path = build(BASE, good_params(kind, metric="ip"), shard_rows=500).path
    unread = ("trained_centres", "pinned", "neighbours", "distances")
    files = [f for f in (path / "annforge-1").glob("*/c.*") if f.parent.name not in unread]
    assert len(files) >= 2
    for file in files:
        whole = file.read_bytes()
        file.write_bytes(whole[:-5] if damage == "cut short" else bytes([whole[0] ^ 1]) + whole[1:])
        if damage == "deleted":
            file.unlink()
        with pytest.raises(DamagedIndexError, match=file.parent.name):
            annforge.search(path, QUERIES)
        file.write_bytes(whole)


def test_a_newer_format_is_refused(build):
    file = build(BASE, FlatParams()).path / "zarr.json"
    root = json.loads(file.read_text())
    root["attributes"]["annforge"]["format_version"] += 1
    file.write_text(json.dumps(root))
    with pytest.raises(InputError, match="upgrade annforge"):
        annforge.open(file.parent)


def test_an_index_that_was_replaced_says_so(build):
    old = build(BASE, FlatParams())
    annforge.build(BASE[:10], old.path, FlatParams(), overwrite=True)
    with pytest.raises(InputError, match="open it again"):
        old.search(QUERIES)
