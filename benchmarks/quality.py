"""A verdict on each of our exports, by the peer's searcher. The last folder is the peer's own."""

from functools import partial

import numpy as np

from annforge.storage.index import open_index
from annforge.storage.lists import Lists

from . import peers
from .measure import graph_recall

WIDTHS = 10, 15, 22, 32, 46, 68, 100, 150
_WIDER = {"widths": (*WIDTHS[::2], 150, 250, 400, 700, 1200), "repeats": 1, "queries": 1000}
_TARGETS, _PROBES = (0.95, 0.99), 20


def rates_at(judge, ids, seconds, targets=_TARGETS):
    """Queries a second at some recalls, from searches at several widths."""
    recalls = np.maximum.accumulate([judge.recall(each) for each in ids])
    return np.exp(np.interp(targets, recalls, np.log(len(ids[0]) / seconds), right=np.nan))


def _searches(script, layout, judge, folders, widths=WIDTHS, repeats=2, queries=None):
    asked, listed = judge.queries[:queries], ",".join(map(str, widths))
    found = peers.search(script, asked, layout, 10, listed, repeats, *folders, timeout=3600)
    return list(zip(found["ids"], found["seconds"], strict=True))


def query_rates(script, layout, judge, *arguments, **effort):
    searches = _searches(script, layout, judge, *arguments, **effort)
    return [rates_at(judge, *each) for each in searches]


def _graphs(script, layout, judge, folders, **effort):
    """A hard set needs wider searches, and then perhaps lower recalls, which all graphs reach."""
    for tried in (effort, _WIDER | effort):
        searches = _searches(script, layout, judge, folders, **tried)
        best = [max(map(judge.recall, ids)) for ids, _ in searches]
        if min(best) >= _TARGETS[-1]:
            break
    high = min(int(100 * min(best)) / 100, _TARGETS[-1])
    targets = round(high - 0.04, 2), high
    *ours, theirs = (rates_at(judge, *each, targets) for each in searches)
    rates = " / ".join("{:.2f}, {:.2f}".format(*each / theirs) for each in ours)
    lower = f" at {targets[0]:.2f}, {high:.2f}; {_beside('best recall', best)}"
    return f"query rate {rates}{lower * (targets != _TARGETS)}"


diskann = partial(_graphs, "diskann_search", "memory")
diskann_ssd = partial(_graphs, "diskann_search", "disk", repeats=1, queries=500)
faiss_graph = partial(_graphs, "faiss_search", "read")
hnswlib = partial(_graphs, "hnswlib_rates", "l2")
svs = partial(_graphs, "svs_search", "memory")


def _beside(what, figures, digits=3):
    return f"{what} " + " / ".join(f"{each:.{digits}f}" for each in figures)


def neighbours(judge, folders):
    lists = (np.load(each / "neighbors.npy") for each in folders)
    return _beside("recall", (graph_recall(judge.base, each) for each in lists))


def scann(judge, folders):
    found = peers.search("scann_search", judge.queries, 10, _PROBES, *folders)
    return _beside("recall", map(judge.recall, found["ids"][:, 0]))


def _in_faiss(judge, folders):
    return peers.search("faiss_search", judge.queries, "read", 10, _PROBES, 1, *folders)


def faiss_lists(judge, folders):
    found = _in_faiss(judge, folders)
    recalls = _beside("recall", map(judge.recall, found["ids"][:, 0]))
    return f"{recalls}; {_beside('imbalance', found['imbalance'][:, 0], 2)}"


def lance(judge, folders):
    """Lance cannot open our exports, so Faiss searches those."""
    theirs = peers.search("lance_search", judge.queries, 10, _PROBES, folders[-1])["ids"]
    ours = _in_faiss(judge, folders[:-1])["ids"][:, 0]
    return _beside("recall", map(judge.recall, [*ours, theirs]))


def centroids(judge, folders):
    """The squared distance from the rows to their centroids, as a share of the peer's."""

    def stored(index):
        arrays = open_index(index).arrays
        labels = np.empty(len(judge.base), np.int64)
        lists = Lists.stored(arrays)
        labels[arrays.read("list_rows")[:, 0]] = lists.labels(0, len(labels))
        return arrays.read("centres"), labels

    theirs = [np.load(folders[-1] / f"{name}.npy") for name in ("centroids", "labels")]
    errors = np.array([
        np.square(judge.base - centres[labels]).sum(dtype=float)
        for centres, labels in (*map(stored, folders[:-1]), theirs)
    ])  # fmt: skip
    return _beside("error", errors / errors[-1])
