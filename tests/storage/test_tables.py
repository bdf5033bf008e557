"""Tables in each format, as people save them, give the same rows and ids."""

import base64
import json

import dask.dataframe
import deltalake
import numpy as np
import pandas as pd
import polars
import pyarrow as pa
import pyarrow.feather
import pyarrow.parquet as pq
import pytest
import safetensors.numpy

import annforge
from annforge import FlatParams, InputError
from annforge.storage.sources import open_ids, open_source
from tests.catalogue import assert_holds, save, table_of
from tests.support import embeddings

ROWS = embeddings(30, 6)[0]
IDS = [f"{n:03}" for n in range(30)]
TABLE = table_of(IDS, ROWS, price=np.arange(30) / 2)


def assert_reads(source, ids="id", expected=IDS):
    vectors = open_source(source)
    np.testing.assert_array_equal(vectors.read(0, vectors.rows), ROWS)
    found = open_ids(ids, vectors).read(0, 30)[:, 0].tolist()
    assert [each.decode() if isinstance(each, bytes) else each for each in found] == expected


def csv_text(wide, separator=",", decimal=".", between=", ", ending="\n"):
    cells = [[str(value).replace(".", decimal) for value in row] for row in ROWS]
    cells = cells if wide else [[f'"[{between.join(row)}]"'] for row in cells]
    header = ["id", "note", *([f"dim_{n}" for n in range(6)] if wide else ["vector"])]
    rows = [
        header,
        *([key, f'"a{separator}\n""b"""', *row] for key, row in zip(IDS, cells, strict=True)),
    ]
    return "".join(separator.join(row) + ending for row in rows)


@pytest.mark.parametrize("wide", [True, False])
@pytest.mark.parametrize(
    ("options", "before", "after", "encoding"),
    [
        ({}, "", "", "utf-8"),
        ({"separator": "\t", "ending": "\r\n"}, "", "\r\n \r\n", "utf-16"),
        ({"separator": "|", "ending": "\r", "between": " "}, "", "\x1a", "utf-16-be"),
        ({"ending": "\n\n"}, "Export, December\n\n", "", "utf-8-sig"),
        (
            {"separator": ";", "decimal": ",", "between": "; "},
            "sep=;\nCatalogue;;\n",
            ";;\n",
            "cp1252",
        ),
    ],
)
def test_csv_as_it_is_saved(tmp_path, monkeypatch, wide, options, before, after, encoding):
    monkeypatch.setattr("annforge.storage.sources.text._PIECE_BYTES", 1001)
    (file := tmp_path / "a.csv").write_bytes(
        (before + csv_text(wide, **options) + after).encode(encoding)
    )
    assert_reads(file)


def test_cells_that_are_missing_or_doubtful(build, tmp_path):
    (file := tmp_path / "a.csv").write_text(
        "price,day,d0,d1\n1.5,31/01/2026,1,2\nn/a,01/02/2026,3,4\n"
    )
    report = build(file, FlatParams(), attributes="price,day").info()
    assert report["attributes"] == {"day": "string", "price": "float"}
    assert [text.partition(",")[0] for text in report["notices"]] == ["day is read as text"]


def test_csv_from_pandas_and_numpy(tmp_path):
    pd.DataFrame(ROWS).to_csv(tmp_path / "a.csv")
    np.savetxt(tmp_path / "b.csv", ROWS, delimiter=",")
    np.savetxt(tmp_path / "c.csv", np.column_stack([range(30), ROWS]), ["%d"] + ["%.9f"] * 6, ";")
    assert_reads(tmp_path / "a.csv", "__column_1", list(range(30)))
    assert_reads(tmp_path / "b.csv", IDS)
    np.testing.assert_allclose(open_source(tmp_path / "c.csv").read(0, 30), ROWS, atol=1e-7)


@pytest.mark.parametrize(
    ("name", "data", "message"),
    [
        ("a.csv", 'id,v\ncaf\xe9,"[1, 2]"\n'.encode("cp1252"), "line 2 .* not UTF-8"),
        ("a.csv", b"id,d0,d1\n1,0,5,0,25\n2,0,5,0,25\n3,0,5,0,25\n", "decimal comma"),
        ("a.csv", b"id,d0,d1\n1,2,3\n2,3,4\n3,4\n", "line 4 .* has 2 cells"),
        ("a.csv", b"id,d0,d1\n1,2,3\n2,3,4\n3,n/a,4\n", "row 2 .* other than a number"),
        ("a.csv", b"id,v\n1,[0.1 0.2 ... 0.3]\n", "cut short"),
        ("a.csv", b"id,d0,d1\n1,2,3\n2,3,4\nTotal,5,7\n", "is a total"),
        ("a.csv", b"id,name\n1,x\n", "no array of vectors"),
        ("a.csv", b"id,v\n", "empty"),
        ("a.jsonl", b'{"v": [1, 2]}\n\n{"v": [1,\n', "line 3 .* not a whole JSON"),
        ("a.jsonl", b'{"v": [1, 2]}\n{"v": [1, 2]}\n{"v": "x"}\n', "row 2 .* is null"),
        ("a.safetensors", b"\x02\0\0\0\0\0\0\0{", "not a whole safetensors"),
    ],
)
def test_the_cause_is_named(build, tmp_path, name, data, message):
    (tmp_path / name).write_bytes(data)
    with pytest.raises(InputError, match=message):
        build(tmp_path / name, FlatParams())


@pytest.mark.parametrize("name", ["ids.txt", "ids.csv"])
@pytest.mark.parametrize("above", ["", "id\r\n", "Products\r\n\r\nSKU\r\n"])
def test_a_file_of_ids(tmp_path, name, above):
    (tmp_path / name).write_bytes((above + " \r\n".join(IDS) + "\r\n\r\n").encode("utf-16"))
    assert_reads(ROWS, tmp_path / name)


def test_jsonl_and_openai_batches(build, tmp_path):
    def answer(key, *vectors):
        data = [{"index": n, "embedding": each} for n, each in enumerate(vectors)]
        return {"id": "x", "custom_id": key, "response": {"body": {"data": data}} if data else None}

    def write(name, records):
        (tmp_path / name).write_text("\r\n\r\n".join(map(json.dumps, records)), "utf-8-sig")
        return tmp_path / name

    pairs = zip(IDS, ROWS.tolist(), strict=True)
    assert_reads(
        write("a.jsonl", ({"meta": {"id": key}, "v": row} for key, row in pairs)), "meta.id"
    )
    packed = base64.b64encode(ROWS[0]).decode()
    batch = write(
        "b.jsonl", [answer("a", packed), answer("failed"), answer("b", *ROWS[1:3].tolist())]
    )
    assert_holds(
        build(batch, FlatParams(), ids="custom_id", on_bad_row="skip"),
        ["a", "b:0", "b:1"],
        ROWS[:3],
    )


def test_arrow_hugging_face_and_safetensors(tmp_path):
    pyarrow.feather.write_feather(TABLE, tmp_path / "a.feather", chunksize=7)
    assert_reads(tmp_path / "a.feather")
    (folder := tmp_path / "saved").mkdir()
    for name, rows in {
        "data-1.arrow": TABLE[:20],
        "data-2.arrow": TABLE[20:],
        "cache.arrow": TABLE,
    }.items():
        with pa.ipc.new_stream(folder / name, TABLE.schema) as writer:
            writer.write_table(rows, 7)
    files = [{"filename": f"data-{n}.arrow"} for n in (1, 2)]
    (folder / "state.json").write_text(json.dumps({"_data_files": files}))
    assert_reads(folder)
    safetensors.numpy.save_file({"v": ROWS, "key": np.arange(30)}, tmp_path / "a.safetensors")
    assert_reads(tmp_path / "a.safetensors", "key", list(range(30)))


def test_a_delta_table_gives_its_live_rows(build, tmp_path):
    shops = ["a b", "c/d"] * 15
    deltalake.write_deltalake(
        path := tmp_path / "t", TABLE.append_column("shop", [shops]), partition_by="shop"
    )
    index = build(path, FlatParams(), ids="id", attributes="shop")
    deltalake.DeltaTable(path).delete("price < 2")
    assert_holds(annforge.sync(index, path), IDS[4:], ROWS[4:], shop=shops[4:])


@pytest.mark.parametrize(
    "frame",
    [
        lambda: TABLE,
        lambda: polars.from_arrow(TABLE),
        lambda: TABLE.to_pandas().set_index("id").assign(mixed=[1, "a"] * 15),
        lambda: dask.dataframe.from_map(lambda n: TABLE[n : n + 10].to_pandas(), [0, 10, 20]),
    ],
    ids=["arrow", "polars", "pandas", "dask"],
)
def test_frames(build, frame):
    with dask.config.set({"dataframe.convert-string": False}):
        index = build(frame(), FlatParams(), ids="id", attributes=["price"])
    assert_holds(index, IDS, ROWS, price=np.arange(30) / 2)


def test_a_list_of_paths_and_results_with_the_queries_ids(cli, tmp_path):
    save(tmp_path / "z.parquet", IDS[:10], ROWS[:10])
    save(tmp_path / "more/a.parquet", IDS[10:], ROWS[10:])
    paths = [tmp_path / "z.parquet", tmp_path / "more"]
    assert_reads(paths)
    annforge.build(paths, "index", annforge.IvfPqParams(), ids="id")
    assert cli("search index z.parquet -k 1 --refine 30 --out found.parquet").status == 0
    found = pq.read_table("found.parquet").to_pydict()
    assert found["query_id"] == IDS[:10] == [first for (first,) in found["ids"]]
