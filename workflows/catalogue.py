"""Writes one day of a made-up product catalogue into out/catalogue: python catalogue.py DAY

Day 1 has 4,000 products. Each later day adds a file with 80 new ones, 40 new pictures for old ones,
and 40 that are withdrawn.
"""

import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import zarr

here, day = Path(__file__).parent, int(sys.argv[1])
pictures, rng = zarr.open_array(here / "fashion-mnist.zarr/base")[:], np.random.default_rng(day)
earlier = 0 if day == 1 else 4000 + 80 * (day - 2)
old = rng.permutation(earlier)[:80]
products = np.append(old, np.arange(earlier, 4000 + 80 * (day - 1)))
shown = np.append(rng.integers(len(pictures), size=len(old)), products[len(old) :] % len(pictures))
table = {
    "sku": [f"P{number:05}" for number in products],
    "picture": list(pictures[shown]),
    "shop": np.array(["north", "south", "outlet"])[products % 3],
    "price": rng.integers(500, 9000, len(products)) / 100,
    "withdrawn": np.arange(len(products)) < len(old) // 2,
}
(folder := here / "out/catalogue" / f"day={day}").mkdir(parents=True, exist_ok=True)
pq.write_table(pa.table(table), folder / "products.parquet")
