"""A build from each format, for `make test-lowest`, whose environment has no test packages."""

import json
import os
import subprocess
import sys
import tempfile
from importlib.util import find_spec
from pathlib import Path

import deltalake
import h5py
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

import annforge

rng = np.random.default_rng(0)
points = np.sin(rng.normal(size=(2050, 6)) @ rng.normal(size=(6, 16)) / 3).astype("float32")
base, queries, ids = points[:2000], points[2000:], 2**40 + 3 * np.arange(2000)
nearest = ((queries[:, None] - base) ** 2).sum(2).argsort(1)[:, :10]


def command(line):
    words = [Path(sys.executable).with_name("annforge"), *line.split(), "--json"]
    return json.loads(subprocess.check_output(words, timeout=600))


def check(line, truth, **settings):
    index = command(line)["path"]
    assert command(f"verify {index}")["ok"]
    found = annforge.search(index, queries, **settings).ids
    recall = (found[:, :, None] == truth[:, None]).any(2).mean()
    print(f"{line}: recall {recall:.3f}")
    assert recall >= 0.95


assert not find_spec("pandas"), "pyarrow would hide its need of it"
with tempfile.TemporaryDirectory() as folder:
    os.chdir(folder)
    vectors = pa.FixedSizeListArray.from_arrays(pa.array(base.ravel()), 16)
    pq.write_table(pa.table({"id": ids, "vector": vectors}), "base.parquet", row_group_size=700)
    with h5py.File("base.h5", "w") as file:
        file.create_dataset("train", data=base, compression="gzip")
    zarr.create_array("base.zarr", data=base, chunks=(300, 16))

    check(
        "build ivf-flat base.parquet a --ids id --n-lists 8 --workers 1", ids[nearest], n_probes=6
    )
    rows = (f'{key};"{row}";{key % 2}' for key, row in zip(ids, base.tolist(), strict=True))
    Path("base.csv").write_text("\n".join(["id;vector;odd", *rows]))
    check("build flat base.csv e --ids id --where odd>-1 --split 2", ids[nearest])
    deltalake.write_deltalake("delta", pq.read_table("base.parquet"))
    check("build flat delta f --ids id", ids[nearest])
    check("build flat base.h5 b", nearest)
    check("build vamana base.zarr c --shard-rows 1000", nearest)
    assert command("export c diskann d") and command("verify d")["ok"]
