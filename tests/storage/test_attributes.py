"""Attributes, and conditions on them beside SQLite's answers."""

import sqlite3
from datetime import UTC, date, datetime

import numpy as np
import pyarrow as pa
import pytest
import zarr

import annforge
from annforge import FlatParams, InputError
from tests.catalogue import held, table_of
from tests.support import embeddings

ROWS = embeddings(60, 8)[0]
RNG = np.random.default_rng(0)
VALUES = {
    "n": [-(2**63), -3, 0, 1, 256, 2**53 + 1, None],
    "price": [-1.5, -0.0, 0.0, 9.99, 1e300, None],
    "shop": ["", "a", "ab", "it's", "a%", "\u6587", None],
}
COLUMNS = {
    name: [each[at] for at in RNG.integers(len(each), size=60)] for name, each in VALUES.items()
}


@pytest.fixture(scope="module")
def index(tmp_path_factory):
    times = [datetime(2026, 1, 1 + n % 3, 12, tzinfo=UTC) for n in range(60)]
    tags = [[["x", "y"], ["xy"], [], None][n % 4] for n in range(60)]
    table = table_of(range(60), ROWS, **COLUMNS, at=times, tags=tags)
    path = tmp_path_factory.mktemp("attributes") / "index"
    return annforge.build(table, path, FlatParams(), attributes=[*COLUMNS, "at", "tags"])


def selected(index, where):
    return sorted(set(index.search(ROWS[0], 60, where=where).ids[0].tolist()) - {-1})


@pytest.mark.parametrize(
    "where",
    [
        "n = 9007199254740993", "n <> 0", "n < 0.5", "-3 >= n", "n IN (1, 256)", "n NOT IN (1, 0)",
        "n BETWEEN -3 AND 1", "price = 9.99", "price = 0", "NOT price < 0", "price IS NULL",
        "shop IS NOT NULL", "shop = ''", "shop = 'it''s'", "shop > 'a'", "shop LIKE 'a_'",
        "shop NOT LIKE '%t%s'", "NOT (n > 0 AND shop = 'a')",
        "n > 0 OR NOT (price > 0 OR shop < 'b')",
    ],
)  # fmt: skip
def test_a_condition_means_what_it_does_in_sql(index, where):
    database = sqlite3.connect(":memory:")
    database.execute("CREATE TABLE t (id, n, price, shop)")
    database.executemany(
        "INSERT INTO t VALUES (?, ?, ?, ?)", zip(range(60), *COLUMNS.values(), strict=True)
    )
    expected = [row for (row,) in database.execute(f"SELECT id FROM t WHERE {where}")]
    database.close()
    assert expected and selected(index, where) == expected


def test_lists_and_times(index):
    for where in "tags = 'x'", "'y' IN tags", "array_contains(tags, 'x')", "tags IN ('y', 'z')":
        assert selected(index, where) == list(range(0, 60, 4))
    for where in "at > '2026-01-02 13:30+01:00'", "at >= DATE '2026-01-03'":
        assert selected(index, where) == list(range(2, 60, 3))
    assert held(index.path)[2]["tags"][:4] == [["x", "y"], ["xy"], [], None]
    assert index.evaluate(ROWS[:5], where="n > 0", filter=np.arange(60) < 40)["recall"] == 1


@pytest.mark.parametrize(
    ("where", "message"),
    [
        ("n = 'a'", "no quotes"),
        ("shop = 1", "single quotes"),
        ('shop = "a"', "single quotes"),
        ("n = NULL", "IS NULL"),
        ("at > 'noon'", "not a time"),
        ("tags > 'a'", "= or IN"),
        ("n >", "not a condition"),
        ("n = 1; DROP TABLE t", "condition|cannot test"),
        ("__import__('os').system('true')", "cannot test"),
        ("n + 1 > 2", "not an attribute"),
        ("(" * 5000 + "n" + ")" * 5000, "not a condition"),
    ],
    ids=range(11),
)
def test_a_bad_condition(index, where, message):
    with pytest.raises(InputError, match=message):
        selected(index, where)


def test_attributes_from_arrays_and_from_a_group(build, tmp_path):
    given = {"day": np.arange(60).astype("M8[D]"), "price": np.full(60, 9.99, np.float32)}
    group = zarr.open_group(tmp_path / "group.zarr")
    for name, values in {"vectors": ROWS, **given}.items():
        group.create_array(name, data=values)
    for index in (
        build(ROWS, FlatParams(), attributes=given),
        build(tmp_path / "group.zarr", FlatParams(), attributes="day, price"),
    ):
        assert selected(index, "price = 9.99 AND day < '1970-01-03'") == [0, 1]
    more = table_of([0], ROWS[:1], day=[date(1969, 1, 1)], price=pa.array([3]))
    assert selected(annforge.extend(index, more), "price = 3 AND day < '1970-01-01'") == [60]


def test_a_build_takes_only_the_rows_that_meet_its_condition(build):
    rows = np.where(np.arange(60)[:, None] % 2, ROWS, np.nan)
    index = build(rows, FlatParams(), attributes={"odd": np.arange(60) % 2}, where="odd = 1")
    assert held(index.path)[0] == list(range(1, 60, 2))
