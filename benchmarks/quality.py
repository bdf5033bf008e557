"""A verdict on each of our exports, by the peer's searcher. The last folder is the peer's own."""

from functools import partial

import numpy as np

from . import peers
from .measure import graph_recall

WIDTHS = 10, 15, 22, 32, 46, 68, 100, 150
_PROBES = 20


def rates_at(judge, ids, seconds):
    """Queries a second at recall 0.95 and 0.99, from searches at several widths."""
    recalls = np.maximum.accumulate([judge.recall(each) for each in ids])
    return np.exp(np.interp([0.95, 0.99], recalls, np.log(len(ids[0]) / seconds), right=np.nan))


def query_rates(script, layout, judge, folders, widths=WIDTHS, repeats=2, queries=None):
    asked, listed = judge.queries[:queries], ",".join(map(str, widths))
    found = peers.search(script, asked, layout, 10, listed, repeats, *folders, timeout=3600)
    return [rates_at(judge, *each) for each in zip(found["ids"], found["seconds"], strict=True)]


def _graphs(script, layout, judge, folders, **effort):
    *ours, theirs = query_rates(script, layout, judge, folders, **effort)
    return ["query rate {:.2f}, {:.2f}".format(*each / theirs) for each in ours]


diskann = partial(_graphs, "diskann_search", "memory")
diskann_ssd = partial(
    _graphs, "diskann_search", "disk", widths=(*WIDTHS, 300), repeats=1, queries=500
)
faiss_graph = partial(_graphs, "faiss_search", "read")
hnswlib = partial(_graphs, "hnswlib_rates", "l2")


def _beside(what, figures, digits):
    *ours, theirs = figures
    return [f"{what} {each:.{digits}f} / {theirs:.{digits}f}" for each in ours]


def neighbours(judge, folders):
    lists = (np.load(each / "neighbors.npy") for each in folders)
    return _beside("recall", (graph_recall(judge.base, each) for each in lists), 3)


def scann(judge, folders):
    found = peers.search("scann_search", judge.queries, 10, _PROBES, *folders)
    return _beside("recall", map(judge.recall, found["ids"][:, 0]), 3)


def faiss_lists(judge, folders):
    found = peers.search("faiss_search", judge.queries, "read", 10, _PROBES, 1, *folders)
    recalls = _beside("recall", map(judge.recall, found["ids"][:, 0]), 3)
    evenness = _beside("imbalance", found["imbalance"][:, 0], 2)
    return [", ".join(each) for each in zip(recalls, evenness, strict=True)]
