"""Data with structure, and plain readers for what a build stores."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest
import zarr

import annforge
from annforge.exports import FORMATS, format_named
from annforge.storage.history import HISTORY
from benchmarks.measure import Judge, reachable

LOSSY = ("ivf-sq", "ivf-pq", "ivf-rabitq", "scann")
ROOT = Path(__file__).parent.parent
METRICS = ("l2", "ip", "cosine")
PARAMS = {
    "flat": annforge.FlatParams,
    "ivf-flat": annforge.IvfFlatParams,
    "ivf-sq": annforge.IvfSqParams,
    "ivf-pq": annforge.IvfPqParams,
    "ivf-rabitq": annforge.IvfRabitqParams,
    "scann": annforge.ScannParams,
    "vamana": annforge.VamanaParams,
    "nn-descent": annforge.NnDescentParams,
    "cagra": annforge.CagraParams,
}
GRAPHS = ("vamana", "cagra")
threshold, each_rounding = pytest.mark.threshold, pytest.mark.threshold(each_rounding=True)


def all_pairs(first, second, third):
    """Cases in which any two values meet, though not any three. `third` is the shortest."""
    assert len(third) <= min(len(first), len(second))
    return [
        (one, other, list(third)[(i + j) % len(third)])
        for i, one in enumerate(first)
        for j, other in enumerate(second)
    ]


def embeddings(rows, dim=32, seed=0, queries=200):
    """Rows and queries near a curved 12-dimensional surface: unlike noise, they have neighbours."""
    rng = np.random.default_rng(seed)
    centroids = rng.normal(size=(30, 12))
    count = rows + queries
    latent = centroids[rng.integers(30, size=count)] + rng.normal(size=(count, 12))
    values = np.sin(latent @ rng.normal(size=(12, dim)) / 5)
    values = (values + rng.normal(0, 0.02, values.shape)).astype(np.float32)
    return values[:rows], values[rows:]


def as_dtype(values, dtype):
    """Values in -1.2..1.2, spread over the range of an 8-bit type."""
    scale, shift = {"int8": (100, 0), "uint8": (100, 128)}.get(dtype, (1, 0))
    return (values * scale + shift).astype(dtype)


def good_params(kind, **changes):
    """Settings under which a small index should find nearly everything."""
    chosen = {
        "ivf-flat": {"n_lists": 40},
        "ivf-sq": {"n_lists": 40},
        "ivf-pq": {"n_lists": 40, "max_train_points_per_pq_code": 8},
        "ivf-rabitq": {"n_lists": 40, "bits_per_dim": 8},
        "nn-descent": {"graph_degree": 6, "max_iterations": 2},
        "cagra": {"graph_degree": 16},
        "scann": {"n_leaves": 40, "pq_dim": 2, "pq_bits": 4, "reordering_bf16": True},
    }
    return PARAMS[kind](**{**chosen.get(kind, {}), **changes})


def exports_of(kind, folder):
    return {name: folder / name for name in FORMATS if kind in format_named(name).kinds}


def recall(index, base, queries, **settings):
    found = index.search(queries, 10, **settings).ids
    return Judge(base, queries, index.info()["metric"]).recall(found)


def stored(index, name):
    """An array of an index, read by Zarr alone."""
    root = zarr.open_group(index.path, mode="r")
    segments = root.attrs["annforge"]["arrays"][name]
    return np.concatenate([root[f"annforge-{each['generation']}/{name}"][:] for each in segments])


def assert_sound_graph(graph, entry):
    """Padding only at the end of a list, no self-edge or repeat, and every node reachable."""
    used = graph != 2**32 - 1
    assert (graph[used] < len(graph)).all()
    assert (used[:, :-1] >= used[:, 1:]).all()
    assert not (graph == np.arange(len(graph))[:, None]).any()
    ordered = np.sort(graph, axis=1)
    assert not ((ordered[:, 1:] == ordered[:, :-1]) & (ordered[:, 1:] < len(graph))).any()
    assert reachable(graph, entry) == len(graph)


def assert_sound(index):
    """What must hold of any index, whatever its data."""
    known = index.info()
    if known["kind"] in GRAPHS:
        assert_sound_graph(stored(index, "graph"), known["statistics"]["entry"])
    if known["kind"] == "nn-descent":
        ids = stored(index, "neighbours")[:, : known["rows"] - 1]
        ordered = np.sort(np.column_stack([ids, np.arange(len(ids))]), axis=1)
        assert (ordered >= 0).all() and (np.diff(ordered) > 0).all()
        assert np.isfinite(stored(index, "distances")[:, : known["rows"] - 1]).all()
    if known["kind"] == "scann":
        first, second = stored(index, "leaves").T
        assert len(first) == known["rows"]
        assert ((first >= 0) & (first != second)).all()
        assert max(first.max(), second.max()) < known["params"]["n_leaves"]
        assert np.isfinite(stored(index, "centres")).all()
        assert np.isfinite(stored(index, "codebook")).all()
    if known["kind"].startswith("ivf"):
        runs, rows = stored(index, "list_offsets"), stored(index, "list_rows")[:, 0]
        assert (np.diff(runs) >= 0).all() and runs[:, -1].sum() == known["rows"]
        for run in np.split(rows, np.cumsum(runs[:-1, -1])):
            np.testing.assert_array_equal(np.sort(run), np.arange(len(run)))
        assert np.isfinite(stored(index, "centres")).all()
        assert np.isfinite(stored(index, "list_codes")).all()
    json.dumps(known, allow_nan=False)


def digest(folder, skip=()):
    """Every file under a folder, but for the history of runs, with a hash of its bytes."""
    files = (file for file in Path(folder).rglob("*") if file.is_file() and file.name not in skip)
    files = (file for file in files if file.parent.name != HISTORY)
    return {str(f.relative_to(folder)): hashlib.sha256(f.read_bytes()).hexdigest() for f in files}


def entries(folder):
    """In order, and without the history of runs."""
    return sorted(each.name for each in Path(folder).iterdir() if each.name != HISTORY)


def contents(index):
    """An index's files. A segment is named by its array and position, not its generation."""
    arrays = zarr.open_group(index.path, mode="r").attrs["annforge"]["arrays"]
    segments = {
        f"annforge-{segment['generation']}/{name}": f"{name}/{place}"
        for name in arrays
        for place, segment in enumerate(arrays[name])
    }
    files = (
        (*file.rpartition("/")[::2], own) for file, own in digest(index.path, ["zarr.json"]).items()
    )
    return {f"{segments.get(folder, folder)}/{name}": own for folder, name, own in files}


def read_diskann_graph(folder):
    """The lists, padded like a stored graph's, and the entry node."""
    words = np.fromfile(Path(folder, "ann"), "<u4")
    assert words[:2].view("<u8")[0] == words.nbytes
    widest = int(words[2])
    entry = int(words[3])
    at = 6
    lists = []
    while at < len(words):
        lists.append(words[at + 1 : at + 1 + words[at]])
        at += 1 + int(words[at])
    assert max(map(len, lists)) == widest
    graph = np.full((len(lists), max(widest, 1)), 2**32 - 1, np.uint32)
    for row, ids in zip(graph, lists, strict=True):
        assert (ids < len(lists)).all()
        row[: len(ids)] = ids
    return graph, entry


def cut_exports(monkeypatch, size):
    """Each task of an export then writes so many bytes of a file."""
    monkeypatch.setattr("annforge.exports.writing.PAGE_BYTES", size)
    monkeypatch.setattr("annforge.exports.writing.UPLOAD_BYTES", (size, size))
    monkeypatch.setattr("annforge.exports.writing.TASK_BYTES", (size, size))
