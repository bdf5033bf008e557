"""Lance's own IVF_PQ build of a .npy file, with its table: BASE DIR LISTS PQ_BYTES."""

import sys

import lance
import numpy as np
import pyarrow as pa

base, folder = np.load(sys.argv[1]).astype(np.float32, copy=False), sys.argv[2]
vectors = pa.FixedSizeListArray.from_arrays(base.reshape(-1), base.shape[1])
table = lance.write_dataset(pa.table({"id": np.arange(len(base)), "vector": vectors}), folder)
table.create_index(
    "vector", "IVF_PQ", num_partitions=int(sys.argv[3]), num_sub_vectors=int(sys.argv[4])
)
