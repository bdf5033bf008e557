"""Random rows and ids, written by real libraries in random layouts, come back exactly.

Each case knows its flaws. One that has none must build, and one that has any must name one.
"""

from dataclasses import dataclass, field
from decimal import Decimal

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import zarr

from annforge import FlatParams, InputError
from annforge.storage.ids import Ids
from annforge.storage.index import open_index
from tests.support import stored

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")  # Zarr's, on its string types
CASES = 20  # for each library
DIM = 6


@dataclass
class Part:
    rng: np.random.Generator
    rows: np.ndarray  # whole numbers, which every type holds exactly
    ids: list
    id_type: str
    bad: np.ndarray  # rows to spoil
    flaws: set = field(default_factory=set)  # as a message would name them

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def rarely(self):
        return self.rng.random() < 0.12

    def dense(self):
        rows = self.rows.astype(self.pick("f2", "f4", ">f8", *["u1", "i1"] * (not self.bad.any())))
        if self.bad.any():
            rows[self.bad, self.rng.integers(DIM)] = self.pick(np.nan, np.inf)
        return rows

    def lists(self):
        return [
            self.pick(None, [*row[1:], None], row[:2] if at > 3 and len(self.rows) > 9 else None)
            if bad
            else row
            for at, (row, bad) in enumerate(zip(self.rows.tolist(), self.bad, strict=True))
        ]

    def nullable_ids(self):
        null = self.bad & (self.rng.random(len(self.bad)) < 0.5)
        if len(null) and self.rarely():
            null[self.bad.argmin()] = True
            self.flaws.add("null")
        return [None if gone else each for each, gone in zip(self.ids, null, strict=True)]

    def write_chunks(self, array, rows, height):
        """It may leave one row of chunks out."""
        hole = height * self.rng.integers(-(-len(rows) // height)) if self.rarely() else len(rows)
        for some in (slice(hole), slice(hole + height, None)):
            if len(rows[some]):
                array[some] = rows[some]
        if hole < len(rows):
            self.flaws.add("lacks (a|the) chunk|never written")


def by_pyarrow(path, part):
    element = part.pick(pa.float32(), pa.float64(), pa.int8(), pa.uint8(), pa.int16())
    vectors = pa.array(part.lists(), part.pick(pa.list_, pa.large_list)(element))
    if not part.bad.any() and part.pick(False, True):
        vectors = vectors.cast(pa.list_(element, DIM))
    ids = pa.array(given := part.nullable_ids(), part.id_type)
    if part.id_type != "string" and part.pick(False, False, True):
        ids = pa.array(
            [each if each is None else Decimal(each) for each in given], pa.decimal128(20)
        )
    pq.write_table(
        pa.table({"key": part.pick(ids, ids.dictionary_encode()), "e": vectors}),
        path.with_suffix(part.pick(".parquet", ".pq", "")),
        row_group_size=part.pick(3, 10, None),
        data_page_version=part.pick("1.0", "2.0"),
        write_page_checksum=part.pick(False, True),
    )


def by_pandas(path, part):
    rows = [row and np.array(row, float) for row in part.lists()]
    nullable = {"string": "string", "int32": "Int32", "int64": "Int64"}
    dtype = nullable.get(part.id_type, f"UInt{part.id_type[4:]}")
    frame = pd.DataFrame(
        {"key": pd.array(part.nullable_ids(), dtype), "e": pd.Series(rows, dtype=object)}
    )
    if part.id_type != "string" and part.ids and not part.flaws and part.pick(False, True):
        first = part.ids[0]
        part.ids[:] = range(first, first + len(frame))
        frame = frame[["e"]].set_axis(pd.RangeIndex(first, first + len(frame), name="key"))
    elif part.pick(False, True):
        frame = frame.set_index("key")
    frame.to_parquet(path.with_suffix(".parquet"), row_group_size=part.pick(4, None))


def by_h5py(path, part):
    rows, height = part.dense(), part.pick(1, 4, len(part.rows))
    with h5py.File(path.with_suffix(".h5"), "w") as file:
        if len(rows) and part.pick(False, True):
            layout = {"chunks": (height, part.pick(2, DIM)), "compression": part.pick("lzf", None)}
            dataset = file.create_dataset("e", rows.shape, rows.dtype, **layout)
            part.write_chunks(dataset, rows, height)
        else:
            file["e"] = rows
        if part.id_type != "string":
            file["key"] = np.array(part.ids, part.id_type)
        else:
            encoded = [each.encode() for each in part.ids]
            file["key"] = np.array(encoded, part.pick("S40", h5py.string_dtype()))


def by_zarr(path, part):
    rows, version, height = part.dense(), part.pick(2, 3), part.pick(4, 7)
    group = zarr.create_group(path, zarr_format=version)
    shards = part.pick(None, (2 * height, DIM)) if version == 3 else None
    layout = {"chunks": (height, part.pick(3, DIM)), "shards": shards}
    array = group.create_array("e", shape=(0, DIM), dtype=rows.dtype, **layout)
    if part.pick(False, True):
        zarr.consolidate_metadata(path)  # which is then stale
    array.resize(rows.shape)
    if len(rows):
        part.write_chunks(array, rows, height)
    dtype = part.pick("U20", "T") if part.id_type == "string" else part.id_type
    ids = np.array(part.ids, dtype)
    zarr.create_array(path / "key", data=ids, chunks=(9,), zarr_format=version)


def random_parts(rng):
    text, spoiled = rng.random(2) < (0.3, 0.6)
    for number in range(rng.integers(1, 5)):
        length = 0 if number != 1 and rng.random() < 0.2 else int(rng.integers(5, 20))
        id_type = str(rng.choice(["int32", "uint32", "int64", "uint64"]))
        # Too large for float32, or for float64, to hold.
        first = int(np.iinfo(id_type).max) // 2 - 100 * (number + 1)
        ids = (first + rng.permutation(50)[:length]).tolist()
        if text != (rng.random() < 0.04):
            id_type, ids = "string", [f"\u00e9{each % 10**6}-{number}" for each in ids]
        bad = (rng.random(length) < 0.15 * spoiled) & (np.arange(length) > 0)
        yield Part(rng, rng.integers(1, 128, (length, DIM)), ids, id_type, bad)


@pytest.mark.parametrize("seed", range(CASES))
@pytest.mark.parametrize("write", [by_pyarrow, by_pandas, by_h5py, by_zarr])
def test_exactly_those_rows_and_ids_or_a_refusal_by_name(build, tmp_path, write, seed):
    rng = np.random.default_rng([seed, *write.__name__.encode()])
    parts, source = list(random_parts(rng)), tmp_path / "source"
    source.mkdir()
    for number, part in enumerate(parts):
        write(source / f"part-{4 * number}", part)
    flaws = {flaw for part in parts for flaw in part.flaws}
    if len({part.id_type == "string" for part in parts if part.ids}) > 1:
        flaws.add("write every file with one type")
    if not any(part.ids for part in parts):
        flaws.add("is empty")
    good = ~np.concatenate([part.bad for part in parts])
    rows = np.concatenate([part.rows for part in parts])[good]
    ids = np.array([each for part in parts for each in part.ids], object)[good].tolist()

    for on_bad_row in ("fail", "skip"):
        options = {"ids": "key", "on_bad_row": on_bad_row, "shard_rows": int(rng.choice([16, 99]))}
        if on_bad_row == "fail" and not good.all():
            named = flaws | {r"row \d+ of .* (is null|has 2 values|holds NaN|holds an infinite)"}
        else:
            named = flaws
        if named:
            with pytest.raises(InputError, match="|".join(named)) as refused:
                build(source, FlatParams(), **options)
            assert str(source) in str(refused.value)
            continue
        index = build(source, FlatParams(), **options)
        np.testing.assert_array_equal(stored(index, "vectors"), rows)
        held = Ids(open_index(index.path))
        assert held.shown(held.read(0, len(rows))).tolist() == ids
