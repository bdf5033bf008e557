"""Many tasks write a large file, each its own part."""

import pytest

import annforge
from tests.support import PARAMS, digest, embeddings, exports_of, good_params

BASE = embeddings(2103)[0]  # so that the last shard has only three rows


@pytest.mark.parametrize("kind", PARAMS)
def test_the_files_are_the_same_however_they_are_cut(build, tmp_path, monkeypatch, kind):
    names = [f"row {number}" for number in range(len(BASE))]
    index, tasks = build(BASE, good_params(kind), shard_rows=700, ids=names), []
    for size in (2**26, 1):
        monkeypatch.setattr("annforge.exports.format.PART_BYTES", size)
        told = []
        for name, folder in exports_of(kind, tmp_path / str(size)).items():
            annforge.export(index, name, folder, progress=lambda *each, own=told: own.append(each))
            assert annforge.verify(folder)["ok"]
        tasks.append({stage: total for stage, _, total in told if stage.startswith("write")})
    whole, cut = (digest(tmp_path / name, ["annforge-export.json"]) for name in (str(2**26), "1"))
    assert whole == cut
    assert all(
        tasks[1][stage] > few + 4 for stage, few in tasks[0].items() if "pivots" not in stage
    )
