"""cupy.cuda: the runtime, streams, pinned memory and cuBLAS.

Work on the main stream happens at once. A copy on another happens as late as it may, so one that
nobody waits for never arrives, and one whose buffer is filled too soon brings the wrong bytes.
"""

import ctypes
import os
from collections import deque
from types import SimpleNamespace

import numpy as np

from .device import TOTAL_BYTES, counts, lock, pool

_pinned = []


class Event:
    def __init__(self, stream):
        self._stream, self._copies = stream, stream.begun

    def happen(self):
        self._stream.finish(self._copies)

    def synchronize(self):
        counts["copy_waits"] += 1
        self.happen()


class Stream:
    def __init__(self, non_blocking=False):
        self._waiting, self.begun = deque(), 0

    def copy_later(self, target, source):
        if not any(np.shares_memory(source, buffer) for buffer in _pinned):
            raise ValueError("a copy from memory that is not pinned cannot overlap anything")
        self._waiting.append((target, source))
        self.begun += 1

    def finish(self, copies):
        with lock:
            while self.begun - len(self._waiting) < copies:
                np.copyto(*self._waiting.popleft())

    def record(self):
        return Event(self)

    def wait_event(self, event):
        event.happen()


_main_stream = Stream()


def get_current_stream():
    return _main_stream


def alloc_pinned_memory(size):
    _pinned.append(np.empty(size, np.uint8))
    return memoryview(_pinned[-1])


def get_allocator():
    return pool.malloc


def get_cublas_handle():
    return 1


def _visible():
    listed = [name for name in os.environ.get("CUDA_VISIBLE_DEVICES", "0").split(",") if name]
    if not listed:
        raise RuntimeError("cudaErrorNoDevice: no CUDA-capable device is detected")
    return listed


def _properties(device):
    return {"name": b"Emulated GPU", "major": 8, "minor": 0, "totalGlobalMem": TOTAL_BYTES}


runtime = SimpleNamespace(
    CUDA_R_32F=0,
    CUDA_R_16F=2,
    getDevice=lambda: 0,
    setDevice=lambda device: _visible()[device] and None,
    getDeviceCount=lambda: len(_visible()),
    getDeviceProperties=_properties,
    deviceGetPCIBusId=lambda device: f"0000:{_visible()[device]}:00.0",
    driverGetVersion=lambda: 13000,
    runtimeGetVersion=lambda: 13000,
    memGetInfo=lambda: (TOTAL_BYTES - pool.used, TOTAL_BYTES),
)


def _matrices(address, kind, rows, columns, leading, stride, batches):
    """Column-major, as cuBLAS reads them."""
    dtype = np.dtype({runtime.CUDA_R_32F: "f4", runtime.CUDA_R_16F: "f2"}[kind])
    size = ((batches - 1) * stride + (columns - 1) * leading + rows) * dtype.itemsize
    if leading < rows or not pool.holds(address, size):
        raise RuntimeError("CUBLAS_STATUS_INVALID_VALUE: a matrix is not within device memory")
    memory = (ctypes.c_char * size).from_address(address)
    strides = [step * dtype.itemsize for step in (stride, 1, leading)]
    return np.ndarray((batches, rows, columns), dtype, memory, strides=strides)


def _gemm(
    handle, transa, transb, m, n, k, alpha, A, Atype, lda, strideA, B, Btype, ldb, strideB,
    beta, C, Ctype, ldc, strideC, batchCount, computeType, algo,
):  # fmt: skip
    assert Atype == Btype and (Ctype, computeType) == (
        runtime.CUDA_R_32F,
        cublas.CUBLAS_COMPUTE_32F,
    )
    assert [ctypes.c_float.from_address(at).value for at in (alpha, beta)] == [1, 0]
    assert all(0 < size < 2**31 for size in (m, n, k, batchCount))
    a = _matrices(A, Atype, *((k, m) if transa else (m, k)), lda, strideA, batchCount)
    b = _matrices(B, Btype, *((n, k) if transb else (k, n)), ldb, strideB, batchCount)
    a, b = (a.mT if transa else a).astype("f4"), (b.mT if transb else b).astype("f4")
    with np.errstate(all="ignore"):
        _matrices(C, Ctype, m, n, ldc, strideC, batchCount).mT[:] = b.mT @ a.mT
    counts.update(launches=1, half_products=int(Atype == runtime.CUDA_R_16F))


cublas = SimpleNamespace(
    CUBLAS_OP_N=0,
    CUBLAS_OP_T=1,
    CUBLAS_GEMM_DEFAULT=-1,
    CUBLAS_COMPUTE_32F=68,
    gemmStridedBatchedEx=_gemm,
)


class compiler:
    class CompileException(Exception):
        pass
