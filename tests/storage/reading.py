"""Small rows, and whole reads of sources, with no build."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from annforge.stages.ids import checked_ids
from annforge.storage.sources import open_ids, open_source

ROWS = np.arange(1, 241, dtype=np.float32).reshape(60, 4)


def rows_in(source, array=None):
    opened = open_source(source, array)
    return opened.read(0, opened.rows)


def assert_rows(source, expected=ROWS):
    np.testing.assert_array_equal(rows_in(source), expected)


def ids_in(ids, source):
    opened = open_ids(ids, open_source(source))
    found = checked_ids(opened, 0, opened.rows).tolist()
    return [each.decode() if isinstance(each, bytes) else each for each in found]


def write_parquet(path, rows=ROWS, options=None, **columns):
    path.parent.mkdir(parents=True, exist_ok=True)
    vectors = {} if rows is None else {"e": pa.array(list(rows), pa.list_(pa.float32()))}
    pq.write_table(pa.table(columns | vectors), path, **options or {})
    return path
