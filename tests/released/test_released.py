"""Programs and indexes of every release keep working. Nothing here is ever removed."""

import json
import shutil
import tarfile
from pathlib import Path

import numpy as np
import pytest

import annforge
from tests.released import fixtures
from tests.released.fixtures import ALL, BUILT, EXTENDED, IDS, KINDS
from tests.released.surface import surface
from tests.support import digest

HERE = Path(__file__).parent
ARCHIVES = sorted(HERE.glob("format-*.tar.gz"))


def lacking(released, present, path=()):
    """The entries of a nested table that are gone, or have changed."""
    if not (isinstance(released, dict) and isinstance(present, dict)):
        given_a_default = str(released).removesuffix("required") + "None"
        return [] if present in (released, given_a_default) else [path]
    return [
        each for key in released for each in lacking(released[key], present.get(key), (*path, key))
    ]


@pytest.fixture(params=ARCHIVES, ids=lambda archive: archive.name.split(".")[0])
def released(request, tmp_path):
    """A format 1 manifest has no checksum, so its sources' paths can follow the files."""
    with tarfile.open(request.param) as archive:
        archive.extractall(tmp_path, filter="tar")
    for root in tmp_path.glob("*/zarr.json"):
        root.write_text(root.read_text().replace('"/fixtures/', f'"{tmp_path}/'))
    return tmp_path


def test_every_released_name_argument_and_flag_is_still_there():
    released, present = json.loads((HERE / "surface.json").read_text()), surface()
    assert lacking(released, present) == []
    del present["commands"]["build vamana"]["--graph-degree"]
    assert lacking(released, present) == [("commands", "build vamana", "--graph-degree")]


def test_answers_keep_their_keys(released):
    present = fixtures.keys_of(fixtures.answers(released))
    assert lacking(json.loads((released / "keys.json").read_text()), present) == []


@pytest.mark.parametrize("form", IDS)
@pytest.mark.parametrize("kind", KINDS)
def test_an_index_opens_verifies_searches_exports_and_extends(released, kind, form):
    path, ids = released / f"{kind}-{form}", IDS[form]
    export, format_name = released / f"{path.name}-export", KINDS[kind][1]
    assert annforge.verify(path)["ok"] and annforge.verify(export)["ok"]
    found, then = annforge.search(path, released / "queries.npy"), np.load(released / "found.npz")
    np.testing.assert_array_equal(found.ids, then[f"{path.name}-ids"])
    np.testing.assert_allclose(found.distances, then[f"{path.name}-distances"], rtol=1e-4)

    before = digest(export, ["annforge-export.json"])
    annforge.export(path, format_name, export, overwrite=True)
    after = digest(export, ["annforge-export.json"])
    assert annforge.verify(export)["ok"] and after.keys() == before.keys()
    assert after == before or format_name == "hnswlib"  # whose upper levels are linked anew
    if kind == "nn-descent":
        return

    index = annforge.extend(path, released / "later.npy", ids=ids[EXTENDED:])
    rows = np.concatenate([np.load(released / f"{n}.npy") for n in ("built", "extended", "later")])
    settings = {"refine": 20} if kind in ("ivf-sq", "ivf-pq", "scann") else {}
    assert (index.search(rows, 1, **settings).ids[:, 0] == ids).mean() > 0.97
    annforge.export(index, format_name, export)
    assert annforge.verify(path)["ok"] and annforge.verify(export)["ok"]
    assert annforge.merge(released / "merged", [index]).info()["rows"] == ALL


def test_a_published_folder_goes_on(released):
    assert annforge.verify(released / "published/current/index")["ok"]
    assert annforge.verify(released / "published/current/faiss")["ok"]
    annforge.run(released / "job.toml")
    assert (released / "published/current").readlink().name == "000001"
    shutil.copy(released / "later.npy", released / "nightly/day-3.npy")
    (report,) = annforge.run(released / "job.toml")["builds"]
    assert report["rows"] == BUILT + ALL - EXTENDED
    assert (released / "published/current").readlink().name == "000002"
    assert annforge.verify(released / "published/versions/000001/index")["ok"]


def test_a_changed_count_of_rows_is_damage(released):
    root = released / "flat-text/zarr.json"
    root.write_text(root.read_text().replace(f'"rows": {EXTENDED}', '"rows": 180'))
    assert not annforge.verify(root.parent)["ok"]
