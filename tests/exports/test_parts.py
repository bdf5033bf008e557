"""Many tasks write a large file, each its own part."""

import pytest
from hypothesis import example, given
from hypothesis import strategies as st

import annforge
from annforge.exports import writing
from annforge.storage.uploads import LARGEST_OBJECT
from tests.support import PARAMS, cut_exports, digest, embeddings, exports_of, good_params

BASE = embeddings(2103)[0]  # so that the last shard has only three rows


@pytest.mark.parametrize("kind", PARAMS)
def test_the_files_are_the_same_however_they_are_cut(build, tmp_path, monkeypatch, kind):
    names = [f"row {number}" for number in range(len(BASE))]
    index, tasks = build(BASE, good_params(kind), shard_rows=700, ids=names), []
    for size in (2**26, 9973):
        cut_exports(monkeypatch, size)
        told = []
        for name, folder in exports_of(kind, tmp_path / str(size)).items():
            annforge.export(index, name, folder, progress=lambda *each, own=told: own.append(each))
            assert annforge.verify(folder)["ok"]
        tasks.append({stage: total for stage, _, total in told if stage.startswith("write")})
    whole, cut = (
        digest(tmp_path / name, ["annforge-export.json"]) for name in (str(2**26), "9973")
    )
    assert whole == cut
    assert all(
        tasks[1][stage] > few + 4 for stage, few in tasks[0].items() if "pivots" not in stage
    )


@given(st.integers(1, LARGEST_OBJECT), st.floats(0, 5000))
@example(LARGEST_OBJECT, 0)
@example(10_000 * 2**24 + 1, 1)
def test_parts_are_within_every_stores_limits(size, read_for_each_byte):
    uploads, spans = writing.Cut.of(size, size * read_for_each_byte)
    assert uploads.rows == spans.rows == size and len(uploads) <= 10_000
    assert 5 * 2**20 <= uploads.size <= 4000 * 2**20  # S3's least, and Azure's most
    assert spans.size % uploads.size == uploads.size % 2**21 == 0
    assert spans.size <= max(uploads.size, 2**28)
