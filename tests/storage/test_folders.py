"""Which files a folder or a glob gives, in what order, and what is said of the others."""

import numpy as np
import pytest
import zarr

import annforge
from annforge import InputError
from annforge.storage.sources import open_ids, open_source
from tests.storage.reading import ROWS, assert_rows, ids_in, write_parquet

PARTS = [
    "_day=0/part-1.parquet",
    "day=2/000000_0",
    "day=2/a b%20\u00e9/part-2.pq",
    "day=2/a b%20\u00e9/part-10.parquet",
    "day=10/part-00000.c000",
    "top.parquet",
]
NOT_PARTS = ["_temporary/0/part-1.parquet", "day=2/.part-3.parquet", "day=2/part-4.parquet.tmp"]
# The parts that each glob gives.
GLOBS = {
    "": range(6),
    "**": range(6),
    "*": range(6),
    "**/*": range(6),
    "**/**/*": range(6),
    "**/*.parquet": [0, 3, 5],
    "*/*.parquet": [0],
    "*.parquet": [5],
    "day=?": [1, 2, 3],
    "day=*": [1, 2, 3, 4],
    "day=[2]/**/part-*": [2, 3],
}


def write_tree(root):
    for number, name in enumerate(PARTS):
        write_parquet(root / name, ROWS[10 * number : 10 * number + 10])
    for name in NOT_PARTS:
        write_parquet(root / name, -ROWS)
    write_parquet(root / "day=2/none.parquet", ROWS[:0])
    for name in ("_SUCCESS", ".top.parquet.crc", "day=2/part-5.parquet"):
        (root / name).touch()
    (root / "more.csv").write_text("1,2,3,4")


def assert_tree(root):
    for pattern, parts in GLOBS.items():
        assert_rows(f"{root}/{pattern}", ROWS.reshape(6, 10, 4)[list(parts)].reshape(-1, 4))
    assert_rows(f"{root}/_temporary/**/*.parquet", -ROWS)
    said = sorted(text.replace(f"{root}/", "") for text in open_source(str(root)).notices)
    assert said == [
        "passed over, as empty files, which a writer that crashed can leave: day=2/part-5.parquet",
        "passed over, as files of a kind that is not read: day=2/part-4.parquet.tmp, more.csv",
        "passed over, as files with no rows: day=2/none.parquet",
        "passed over, as names that start with . or _: _temporary, day=2/.part-3.parquet",
    ]


def test_a_tree_and_its_globs(tmp_path):
    write_tree(root := tmp_path / "[v1]")
    assert_tree(root)


@pytest.mark.parametrize(
    ("log", "name"),
    [
        ("_delta_log/0.json", "Delta"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("data/day=1/.hoodie_partition_metadata", "Hudi"),
        ("metadata/00001-5f.metadata.json", "Iceberg"),
        ("_spark_metadata/0", "Spark streaming"),
    ],
)
def test_a_table_with_a_log_is_refused_however_it_is_reached(tmp_path, log, name):
    file = write_parquet(tmp_path / "table/data/day=1/part-0.parquet")
    (tmp_path / "table" / log).parent.mkdir(exist_ok=True)
    (tmp_path / "table" / log).write_text("{}")
    for way in ("", "table", "table/data/day=1", "*/data/*/*.parquet", "table/data/**/*.parquet"):
        with pytest.raises(InputError, match=name):
            open_source(tmp_path / way)
    np.save(tmp_path / "beside.npy", ROWS)
    assert_rows(file), assert_rows(tmp_path / "**/*.npy")


@pytest.mark.parametrize("form", ["data/{}-00000-of-00001.parquet", "{}/0.parquet", "x_{}.parquet"])
def test_splits_are_merged_only_by_a_glob(tmp_path, form):
    for split, rows in (("test", ROWS[:5]), ("train", ROWS[5:])):
        write_parquet(tmp_path / form.format(split), rows)
    with pytest.raises(InputError, match="holds the splits test and train; choose") as refused:
        open_source(tmp_path)
    assert_rows(str(refused.value).split("'")[1], ROWS[5:])
    assert "all of them are read" in open_source(tmp_path / "*").notices[0]


def test_partitions_are_no_splits_and_missing_shards_get_a_notice(tmp_path):
    write_parquet(tmp_path / "env=dev/train-00000-of-00001.parquet", ROWS[:5])
    write_parquet(tmp_path / "env=test/train-00001-of-00002.parquet", ROWS[5:])
    assert_rows(tmp_path)
    assert open_source(tmp_path).notices == [
        f"only 1 of the 2 files {tmp_path}/env=test/train-*-of-00002 are there"
    ]


def test_links(tmp_path):
    write_parquet(tmp_path / "elsewhere/blob", ROWS[30:])
    write_parquet((root := tmp_path / "root") / "v1/1.parquet", ROWS[:30])
    links = {"v1/2.parquet": "../../elsewhere/blob", "v1/loop": "..", "up": "..", "self": "self"}
    for name, target in links.items():
        (root / name).symlink_to(target)
    (root / "latest.parquet").symlink_to("v1/1.parquet")
    (root / "current").symlink_to("v1")
    for given in (root, root / "**/*.parquet"):
        assert_rows(given)
        assert all(name in str(open_source(given).notices) for name in ("loop", "latest"))
    (tmp_path / "elsewhere/blob").unlink()
    with pytest.raises(InputError, match=r"2.parquet is a broken link"):
        open_source(root)


def test_what_annforge_wrote_is_passed_over_but_for_ingested_rows(cli, tmp_path):
    zarr.create_array(tmp_path / "all/1.zarr", data=ROWS[:30])
    np.save("queries.npy", ROWS)
    annforge.ingest(ROWS[30:], "all/2.zarr")
    annforge.build(ROWS, "all/index", annforge.FlatParams(), exports={"faiss": "all/served"})
    for name in ("found.npz", "found.parquet"):
        assert cli(f"search all/index queries.npy -k 4 --out all/{name}").status == 0
    assert_rows("all")
    (said,) = open_source("all").notices
    assert said.replace(f"{tmp_path}/all/", "") == (
        "passed over, as annforge's own output: found.npz, found.parquet, index, served"
    )


def test_ids_from_another_folder(tmp_path):
    def write(folder, **lengths):
        for name, length in lengths.items():
            write_parquet(tmp_path / folder / f"{name}.parquet", None, key=np.arange(length))
        return str(tmp_path / folder)

    write_parquet(tmp_path / "rows/emb_2.parquet", ROWS[:20])
    write_parquet(tmp_path / "rows/emb_10.parquet", ROWS[20:])
    rows = open_source(tmp_path / "rows")
    assert ids_in(write("same", key_002=20, key_010=40), rows) == [*range(20), *range(40)]
    assert not open_ids(str(tmp_path / "same"), rows).notices
    assert "takes its ids from" in open_ids(write("named", b=20, c=40), rows).notices[0]
    assert "has 20 rows, but" in open_ids(write("cut", a=30, b=30), rows).notices[0]
    with pytest.raises(InputError, match="in different orders"):
        open_ids(write("swapped", a=40, b=20), rows)


def test_a_relative_folder_or_glob_of_ids_is_no_column(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_parquet(tmp_path / "keys/0.parquet", None, id=np.arange(60) * 3, caption=["a"] * 60)
    for ids in ("keys", "keys/*.parquet"):
        assert ids_in(ids, write_parquet(tmp_path / "a.parquet")) == list(range(0, 180, 3))
