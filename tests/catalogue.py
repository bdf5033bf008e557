"""A table of products that tests change, and what an index of it must hold."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import annforge
from annforge.indexes.parts import kind_of
from annforge.storage.attributes import column_of, shown
from annforge.storage.ids import Ids
from annforge.storage.index import open_index
from tests.support import LOSSY


def table_of(ids, vectors, **columns):
    lists = pa.FixedSizeListArray.from_arrays(vectors.ravel(), vectors.shape[1])
    return pa.table({"id": ids, "vector": lists.cast(pa.list_(lists.type.value_type)), **columns})


def save(path, ids, vectors, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table_of(ids, vectors, **columns), path)


def held(path):
    """The index's ids in the order of its rows, their decoded vectors, and their attributes."""
    index = open_index(path)
    ids, (rows, names) = Ids(index), (len(annforge.open(path)), index.manifest.attributes)
    numbers, vectors = kind_of(index).entries(index, 0, rows)
    attributes = {
        name: shown(index.arrays.read_texts(column_of(name, names), 0, rows), type_)
        for name, type_ in names.items()
    }
    return ids.shown(ids.read(0, rows)).tolist(), vectors[numbers.argsort()], attributes


def assert_holds(index, ids, vectors, **attributes):
    """Exactly these rows, in any order, and nothing that `verify` objects to."""
    found, decoded, stored = held(index.path)
    assert sorted(found) == sorted(np.asarray(ids).tolist())
    places = {each: at for at, each in enumerate(np.asarray(ids).tolist())}
    order = [places[each] for each in found]
    if index.info()["kind"] in LOSSY and index.info()["metric"] == "cosine":
        vectors = vectors / np.linalg.norm(vectors, axis=1, keepdims=True)
    errors = np.linalg.norm(decoded - vectors[order], axis=1) / np.linalg.norm(
        vectors[order], axis=1
    )
    assert errors.max() <= (0.6 if index.info()["kind"] in LOSSY else 0)
    for name, values in attributes.items():
        assert stored[name] == np.asarray(values)[order].tolist()
    assert annforge.verify(index)["problems"] == []
