"""Matrix products by cuBLAS.

CuPy's own batched matmul would widen half precision first, and so leave the tensor cores idle.
"""

from __future__ import annotations

import cupy
import numpy as np

from ..arrays import Array

_ONE, _ZERO = np.ones(1, np.float32), np.zeros(1, np.float32)


def products(rows: Array, columns: Array) -> Array:
    """`out[t, i, j] = rows[t, i] . columns[t, j]`, summed in float32 from float16 or float32."""
    cublas, runtime = cupy.cuda.cublas, cupy.cuda.runtime
    (tiles, height, dim), width = rows.shape, columns.shape[1]
    kind = runtime.CUDA_R_16F if rows.dtype == np.float16 else runtime.CUDA_R_32F
    out = cupy.empty((tiles, height, width), np.float32)
    # cuBLAS reads by columns, so it sees the transpose of each of the three.
    cublas.gemmStridedBatchedEx(
        cupy.cuda.get_cublas_handle(), cublas.CUBLAS_OP_T, cublas.CUBLAS_OP_N, width, height, dim,
        _ONE.ctypes.data,
        columns.data.ptr, kind, dim, width * dim,
        rows.data.ptr, kind, dim, height * dim,
        _ZERO.ctypes.data,
        out.data.ptr, runtime.CUDA_R_32F, width, height * width,
        tiles, cublas.CUBLAS_COMPUTE_32F, cublas.CUBLAS_GEMM_DEFAULT,
    )  # fmt: skip
    return out
