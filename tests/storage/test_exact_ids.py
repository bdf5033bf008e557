"""Ids stay exactly as they were given, in every form, or are refused by name."""

import uuid
from decimal import Decimal

import dask.array
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

from annforge import FlatParams, InputError
from tests.storage.reading import ROWS, ids_in, write_parquet

THREE = ROWS[:3]
LARGE = [2**63 - 1, 2**53 + 1, 2_000_000_001]
UUIDS = [uuid.UUID(int=number) for number in (0, 2**127, 256)]
TEXTS = ["a", "\u6587", "1"]
COLUMNS = {
    "uint64": (pa.array(LARGE, pa.uint64()), LARGE),
    "decimal": (pa.array(map(Decimal, LARGE), pa.decimal128(38)), LARGE),
    "dictionary of integers": (pa.array(LARGE).dictionary_encode(), LARGE),
    "dictionary of strings": (pa.array(TEXTS).dictionary_encode(), TEXTS),
    "large strings": (pa.array(TEXTS, pa.large_string()), TEXTS),
    "bytes": (pa.array([each.encode() for each in TEXTS]), TEXTS),
    "uuid": (pa.array([each.bytes for each in UUIDS], pa.uuid()), list(map(str, UUIDS))),
    "beyond int64": (pa.array([1, 2**63, 2], pa.uint64()), "row 1 .* is 9223372036854775808"),
    "decimal beyond int64": (pa.array(map(Decimal, [1, 2**70, 2])), "numbers beyond int64"),
    "fractions": (pa.array(map(Decimal, ["1.5", "2", "3"])), r"holds decimal128\(2, 1\)"),
    "floats": (pa.array([1.0, None, 2.0]), "holds float64"),
    "times": (pa.array([1, 2, 3], pa.timestamp("ms")), "holds timestamp"),
    "a null": (pa.array([1, None, 2], pa.uint32()), "row 1 .* is null"),
    "not UTF-8": (pa.array([b"a", b"\xff", b"b"]).view(pa.string()), "row 1 .* bytes of UTF-8"),
    "a last NUL": (pa.array(["a", "b\0", "c"]), "row 1 .* with no NUL"),
}
OBJECTS = {
    "mixed integers": ([np.uint64(LARGE[0]), np.int64(LARGE[1]), LARGE[2]], LARGE),
    "objects": (np.array(LARGE, object), LARGE),
    "range": (range(5, 11, 2), [5, 7, 9]),
    "series": (pd.Series(LARGE, [2, 0, 1], "Int64"), LARGE),
    "index": (pd.Index(TEXTS), TEXTS),
    "categories": (pd.Series(TEXTS, dtype="category"), TEXTS),
    "frame": (pd.DataFrame({"id": LARGE}), LARGE),
    "arrow": (pa.chunked_array([LARGE]), LARGE),
    "uuids": (UUIDS, list(map(str, UUIDS))),
    "beyond int64": ([-5, 2**63, 1], "9223372036854775808, in the ids, does not fit"),
    "integers and strings": ([1, "b", 3], "entry 1 of the ids is 'b'"),
    "a float": ([1, 2.0, 3], "entry 1 of the ids is 2.0"),
    "a null": (pd.Series([1, None, 2], dtype="Int64"), "null|NA"),
    "masked": (np.ma.masked_equal([1, 2, 3], 2), "row 1 of the ids is masked"),
    "a last NUL": (["a", "b\0", "c"], "row 1 .* with no NUL"),
    "a surrogate": (["a", "b\ud800", "c"], "row 1 .* bytes of UTF-8"),
    "too long": (["a", "b" * 1025, "c"], "row 1 .* 1 to 1,024 bytes"),
}


def check(ids, source, expected):
    if isinstance(expected, list):
        assert ids_in(ids, source) == expected
    else:
        with pytest.raises(InputError, match=expected):
            ids_in(ids, source)


@pytest.mark.parametrize("form", COLUMNS)
def test_a_parquet_column(tmp_path, form):
    column, expected = COLUMNS[form]
    check("key", write_parquet(tmp_path / "a.parquet", THREE, key=column), expected)
    check(write_parquet(tmp_path / "b.parquet", None, key=column), THREE, expected)


@pytest.mark.parametrize("form", OBJECTS)
def test_an_object(form):
    check(OBJECTS[form][0], THREE, OBJECTS[form][1])


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (np.int64([-7]), np.uint64(LARGE[:2]), [-7, *LARGE[:2]]),
        (np.array([b"a"]), np.array(TEXTS[1:]), TEXTS),
        (np.int64([1]), np.uint64([2, 2**64 - 5]), "row 1 of .*2.npy is 18446744073709551611"),
        (np.int64([1]), np.array(["b", "c"]), "1.npy holds int64, but .*2.npy holds strings"),
        (np.int64([1]), np.float64([2, 3]), "1.npy holds int64, but .*2.npy holds float64"),
    ],
)
def test_parts_of_different_types(tmp_path, first, second, expected):
    np.save(tmp_path / "1.npy", first), np.save(tmp_path / "2.npy", second)
    check(tmp_path, THREE, expected)


def test_a_pandas_index(tmp_path):
    frame = pd.DataFrame({"e": list(THREE)}, pd.RangeIndex(50, 20, -10, name="key"))
    frame.to_parquet(tmp_path / "1.parquet")
    frame.set_axis(pd.Index(LARGE, name="key")).to_parquet(tmp_path / "2.parquet")
    assert ids_in("key", tmp_path) == [50, 40, 30, *LARGE]
    pa.parquet.write_table(pa.table(frame)[1:], tmp_path / "1.parquet")
    check("key", tmp_path, "a pandas index of 3 rows, but the file has 2")


@pytest.mark.parametrize("dtype", ["uint8", "uint64", "int32", "string"])
def test_a_null_id_is_excused_only_in_a_skipped_row(build, tmp_path, dtype):
    def built(*ids):
        key = pa.array(ids).cast(dtype)
        write_parquet(tmp_path / "parts/1.parquet", [None, *THREE], key=key)
        other = pa.array(LARGE).cast("string" if dtype == "string" else "int64")
        write_parquet(tmp_path / "parts/2.parquet", ROWS[3:6], key=other)
        return build(tmp_path / "parts", FlatParams(), ids="key", on_bad_row="skip")

    assert list(map(int, built(None, 0, 1, 2).search(ROWS[:6], 1).ids[:, 0])) == [0, 1, 2, *LARGE]
    with pytest.raises(InputError, match=r"row 2 of .*1.parquet:key is .* or null"):
        built(5, 1, None, 2)


def test_filters(build, tmp_path):
    numbered, named = build(THREE, FlatParams(), ids=LARGE), build(THREE, FlatParams(), ids=TEXTS)

    def found(index, given):
        return index.search(THREE[0], 2, filter=given).ids[0].tolist()

    for given in (
        [np.uint64(LARGE[1]), -7, LARGE[0] - 1],
        pd.Series([LARGE[1]], dtype=object),
        dask.array.from_array(np.uint64([LARGE[1], 2**64 - 1])),
        write_parquet(tmp_path / "ids.parquet", None, key=[LARGE[1]]),
        write_parquet(tmp_path / "mask.parquet", None, keep=[False, True, False]),
    ):
        assert found(numbered, given) == [LARGE[1], -1]
    assert found(named, ["a\0", "1"]) == ["1", ""]
    for given in (["a", 1], np.array([1], object)):
        with pytest.raises(InputError, match="strings"):
            found(named, given)


def test_ground_truths(build, tmp_path):
    numbered, named = build(THREE, FlatParams(), ids=LARGE), build(THREE, FlatParams(), ids=TEXTS)

    def recall(index, truth):
        return index.evaluate(THREE[:2], 2, ground_truth=truth)["recall"]

    integers = [[LARGE[0], -1], [LARGE[1], LARGE[0] - 1]]
    strings = [[TEXTS[0], ""], [TEXTS[1], "b"]]
    for index, truth, other in ((numbered, integers, strings), (named, strings, integers)):
        path = write_parquet(tmp_path / "truth.parquet", THREE[:2], neighbours=truth)
        assert recall(index, truth) == recall(index, path) == 2 / 3
        with pytest.raises(InputError, match="the index's ids are"):
            recall(index, other)
