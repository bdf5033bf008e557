import dask.array
import numpy as np
import pytest
import zarr

from annforge import FlatParams, InputError, ScannParams
from tests.support import contents, embeddings, stored

BASE = embeddings(500, 12)[0]


def saved(path, values):
    np.save(path, values)
    return path.with_suffix(".npy")


def zarr_path(path, **layout):
    zarr.create_array(path, data=BASE, **layout)
    return path


def in_group(path, *names):
    group = zarr.create_group(path)
    group.create_array("ids", data=np.arange(500))
    for name in names:
        group.create_array(name, data=BASE if name == names[0] else -BASE)
    return path


SOURCES = {
    "array": lambda path: BASE,
    "strided array": lambda path: BASE.repeat(2, axis=1)[:, ::2],
    "read-only array": lambda path: np.load(saved(path, BASE), mmap_mode="r"),
    "lists": lambda path: BASE.tolist(),
    "dask": lambda path: dask.array.from_array(BASE, chunks=(70, 5)),
    "dask in one chunk": lambda path: dask.array.from_array(BASE, chunks=-1),
    "npy": lambda path: saved(path, BASE),
    "npy as text": lambda path: str(saved(path, BASE)),
    "float64": lambda path: saved(path, BASE.astype(float)),
    "big-endian": lambda path: saved(path, BASE.astype(">f4")),
    "Fortran order": lambda path: saved(path, np.asfortranarray(BASE)),
    "one chunk": lambda path: zarr_path(path, chunks=(500, 12)),
    "chunks of 10 rows": lambda path: zarr_path(path, chunks=(10, 12)),
    "chunks of columns": lambda path: zarr_path(path, chunks=(500, 5)),
    "sharded": lambda path: zarr_path(path, chunks=(10, 12), shards=(200, 12)),
    "Zarr 2": lambda path: zarr_path(path, chunks=(64, 12), zarr_format=2),
    "group": lambda path: in_group(path, "deep/vectors"),
    "open Zarr array": lambda path: zarr.open_group(in_group(path, "vectors"))["vectors"],
    "Zarr in memory": lambda path: zarr.create_array({}, data=BASE),
}


@pytest.mark.parametrize("form", SOURCES)
def test_every_form_gives_the_same_rows(build, tmp_path, form):
    index = build(SOURCES[form](tmp_path / "source"), FlatParams(), shard_rows=130)
    np.testing.assert_array_equal(stored(index, "vectors"), BASE, strict=True)


def test_a_tall_chunk_is_read_once(build):
    computed = []
    tall = dask.array.from_array(BASE, chunks=(300, 5))
    source = tall.map_blocks(lambda chunk: computed.append(1) or chunk, meta=BASE[:0])
    index = build(source, ScannParams(), shard_rows=20)
    assert len(computed) == 6
    assert contents(index) == contents(build(BASE, ScannParams(), shard_rows=20))


def test_choosing_among_a_groups_arrays(build, tmp_path):
    path = in_group(tmp_path / "source", "text", "image")
    with pytest.raises(InputError, match=r"found: image, text.*`array=NAME`"):
        build(path, FlatParams())
    with pytest.raises(InputError, match="did you mean 'image'"):
        build(path, FlatParams(), array="images")
    np.testing.assert_array_equal(
        stored(build(path, FlatParams(), array="image"), "vectors"), -BASE
    )


@pytest.mark.parametrize(
    ("layout", "file"),
    [({}, "c/4/1"), ({"zarr_format": 2}, "4.1"), ({"shards": (200, 12)}, "c/2/0")],
)
def test_a_lost_or_damaged_chunk_is_never_indexed(build, tmp_path, layout, file):
    chunk = zarr_path(tmp_path / "source", chunks=(100, 6), **layout) / file
    chunk.write_bytes(chunk.read_bytes()[:-9])
    with pytest.raises(InputError, match="are damaged"):
        build(tmp_path / "source", FlatParams())
    chunk.unlink()
    with pytest.raises(InputError, match=f"lacks the chunk .*{file}"):
        build(tmp_path / "source", FlatParams())


def test_a_pickle_is_never_loaded(build, tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    with pytest.raises(InputError, match="holds pickled objects, which are never loaded"):
        build(saved(tmp_path / "source", np.array([[Trap()]])), FlatParams())
    assert not (tmp_path / "sprung").exists()
