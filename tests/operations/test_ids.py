"""String ids, and the ids of rows that follow skipped ones, go everywhere that ids go."""

from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import annforge
from tests.support import embeddings, exports_of, good_params

BASE = embeddings(1200)[0]
NAMES = np.array([f"<b>{row}\u6587" + "x" * (row // 400) for row in range(1200)])


@pytest.mark.parametrize("kind", ["flat", "ivf-pq", "cagra"])
def test_strings_through_extend_merge_filters_and_exports(
    build, tmp_path, monkeypatch, faiss, kind
):
    monkeypatch.setattr("annforge.stages.ids._STRINGS_AT_A_TIME", 100)
    first = build(BASE[:700], good_params(kind), ids=NAMES[:700], shard_rows=100)
    first = annforge.extend(first, BASE[700:850], ids=NAMES[700:850].tolist())
    with pytest.raises(annforge.InputError, match="such as '<b>3\u6587'"):
        annforge.extend(first, BASE[:2], ids=["a new and long one", NAMES[3]])
    second = build(BASE[850:], good_params(kind), ids=np.char.encode(NAMES[850:]))
    exports = exports_of(kind, tmp_path)
    index = annforge.merge(tmp_path / "merged", [first, second], exports=exports)
    np.testing.assert_array_equal(index.search(BASE, 1).ids[:, 0], NAMES)
    assert index.search(BASE[5], 3, filter=[NAMES[5], NAMES[999], "?"]).ids.tolist() == [
        [NAMES[5], NAMES[999], ""]
    ]
    rows = faiss(BASE[::50], exports["faiss"], k=1)["ids"].ravel()
    for folder in exports.values():
        np.testing.assert_array_equal(np.load(folder / "ids.npy")[rows], NAMES[::50])
    assert annforge.verify(index)["ok"]


@pytest.mark.parametrize(
    ("ids", "problem"),
    [(["a", "b", "a"], "such as 'a'"), (["a", "", "c"], "row 1 "), (["a", None, "c"], "row 1 ")],
)
def test_bad_strings_are_named(build, ids, problem):
    with pytest.raises(annforge.InputError, match=problem):
        build(BASE[:3], annforge.FlatParams(), ids=ids)


@pytest.mark.parametrize("kind", ["flat", "ivf-sq", "vamana"])
def test_rows_after_skipped_ones_keep_their_ids(build, tmp_path, faiss, kind):
    base, good = BASE.copy(), np.setdiff1d(np.arange(1200), [0, 598, 599, 1100])
    base[[0, 598]], base[[599, 1100], 4] = np.nan, np.inf
    np.save(tmp_path / "a.npy", base[:600]), np.save(tmp_path / "b.npy", base[1000:])
    first = build(tmp_path / "a.npy", good_params(kind), on_bad_row="skip")
    assert "3 bad rows are skipped" in first.info()["notices"][0]
    second = annforge.extend(
        build(base[600:1000], good_params(kind)), tmp_path / "b.npy", on_bad_row="skip"
    )
    exports = exports_of(kind, tmp_path)
    index = annforge.merge(tmp_path / "merged", [first, second], exports=exports)
    np.testing.assert_array_equal(index.search(base[good], 1).ids[:, 0], good)
    np.testing.assert_array_equal(faiss(base[good], exports["faiss"], k=1)["ids"].ravel(), good)
    for allowed in ([599, 600, 1101], np.isin(np.arange(1200), [599, 600, 1101])):
        assert index.search(base[600], 3, filter=allowed).ids.tolist() == [[600, 1101, -1]]
    assert annforge.open(index.path, source=base).evaluate()["recall"] > 0.95


def test_parquet_files_with_strings_become_a_diskann_index(cli, diskann):
    Path("parts").mkdir()
    for number, rows in enumerate(np.split(np.arange(1200), 12)):
        pq.write_table(
            pa.table({"id": NAMES[rows], "emb": list(BASE[rows])}), f"parts/{number}.parquet"
        )
    assert cli("ingest parts all.zarr --ids id").status == 0
    for source, ids in (("parts", "id"), ("all.zarr", "ids")):
        assert (
            cli(f"build vamana {source} index --ids {ids} --export diskann=out --overwrite").status
            == 0
        )
        np.testing.assert_array_equal(np.load("out/ids.npy"), NAMES)
    rows = diskann("memory", BASE[::100], Path("out").absolute(), k=1)[0].ravel()
    np.testing.assert_array_equal(NAMES[rows], NAMES[::100])
    np.save("queries.npy", BASE[:3])
    cli("search index queries.npy -k 1 --out found.npz")
    np.testing.assert_array_equal(np.load("found.npz")["ids"][:, 0], NAMES[:3])
