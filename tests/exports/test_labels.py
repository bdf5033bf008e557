"""Graphs with labels, and their search in the real DiskANN."""

import numpy as np
import pytest

import annforge
from benchmarks import peers
from benchmarks.measure import Judge, reachable
from tests.support import assert_sound, cut_exports, embeddings, stored, threshold

ROWS, QUERIES = embeddings(3000, queries=50)
SHARES = {"half, or so": 0.5, "5": 0.05, "\u6587": 0.005}
HAS = np.random.default_rng(0).random((3000, 3)) < list(SHARES.values())
HAS[:2, 2] = True
TAGS = [[name for name, has in zip(SHARES, row, strict=True) if has] for row in HAS]


def assert_each_label_is_connected(index, has):
    assert_sound(index)
    graph, entries = stored(index, "graph"), stored(index, "label_entries")[:, 0]
    for entry, members in zip(entries, has.T[np.argsort(list(SHARES))], strict=True):
        within = np.where(
            np.append(members, False)[np.minimum(graph, len(graph))], graph, len(graph)
        )
        assert members[entry] and reachable(within, entry) == members.sum()


@threshold
@pytest.mark.parametrize(("metric", "shard_rows"), [("l2", None), ("l2", 700), ("ip", 1000)])
def test_diskann_finds_the_nearest_rows_of_each_label(
    build, diskann, tmp_path, monkeypatch, metric, shard_rows
):
    cut_exports(monkeypatch, 2**13)
    params, out = annforge.VamanaParams(labels="tags", metric=metric), tmp_path / "out"
    index = build(
        ROWS, params, attributes={"tags": TAGS}, shard_rows=shard_rows, exports={"diskann": out}
    )
    assert_each_label_is_connected(index, HAS)
    found = peers.search("diskann_labels", QUERIES, 100, out, *SHARES)["ids"]
    for ids, members in zip(found, HAS.T, strict=True):
        assert members[ids].all()
        assert Judge(ROWS[members], QUERIES, metric).recall((members.cumsum() - 1)[ids]) >= 0.97
    assert (
        Judge(ROWS, QUERIES, metric).recall(diskann("memory", QUERIES, out)[0][0].astype(int))
        >= 0.97
    )


@pytest.mark.each_device
def test_labels_outlast_an_extend(build, device):
    params, rows = annforge.VamanaParams(labels="tags"), np.vstack([ROWS[:250], ROWS[[0] * 50]])
    index = build(rows[:270], params, attributes={"tags": TAGS[:270]}, device="cpu")
    index = annforge.extend(
        index, rows[270:], attributes={"tags": TAGS[270:300]}, shard_rows=120, device=device
    )
    assert_each_label_is_connected(index, HAS[:300])


@pytest.mark.parametrize(
    ("labels", "message"),
    [(["a\nb"], "line break"), ([list("abcde")], "raise it to 40"), ([0.5], "float")],
)
def test_labels_that_cannot_be_held(build, labels, message):
    with pytest.raises(annforge.InputError, match=message):
        build(ROWS[:1], annforge.VamanaParams(labels="tags"), attributes={"tags": labels})
