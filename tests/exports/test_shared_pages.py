"""On NFS, two machines that write to one page of a file can undo each other's bytes."""

import numpy as np
import pytest

import annforge
from annforge.exports import writing
from tests.support import cut_exports, digest, embeddings, exports_of, good_params


@pytest.mark.parametrize("page", [4096, 2**16])
def test_every_page_of_a_file_has_one_writer(build, tmp_path, monkeypatch, page):
    index = build(embeddings(1500)[0], good_params("cagra"), shard_rows=200, ids=range(9, 1509))
    for name, folder in exports_of("cagra", tmp_path / "whole").items():
        annforge.export(index, name, folder)
    writes, note = {}, writing.note_written

    def spy(file, extent):
        writes.setdefault(file, []).append(extent)
        note(file, extent)

    monkeypatch.setattr(writing, "note_written", spy)
    cut_exports(monkeypatch, page)
    for name, folder in exports_of("cagra", tmp_path / "cut").items():
        annforge.export(index, name, folder)
    assert max(map(len, writes.values())) >= 5
    for extents in writes.values():
        pages = [np.arange(start // page, -(-(start + size) // page)) for start, size, _ in extents]
        assert sorted(np.concatenate(pages)) == list(range(sum(map(len, pages))))
    skip = ["annforge-export.json"]
    assert digest(tmp_path / "cut", skip) == digest(tmp_path / "whole", skip)
