"""The only functions of CuPy that annforge may call, with the only arguments that it may give."""

import numpy as np

from .array import array_operand, computed, ndarray, operand
from .device import counts, pool


def empty(shape, dtype=float):
    values = np.empty(shape, dtype)
    values.reshape(-1).view(np.uint8)[:] = 0x7F
    return ndarray(values)


def empty_like(prototype):
    return empty(prototype.shape, prototype.dtype)


def full(shape, fill_value, dtype=None):
    return computed(np.full(shape, operand(fill_value), dtype))


def zeros(shape, dtype=float):
    return full(shape, 0, dtype)


def ones(shape, dtype=float):
    return full(shape, 1, dtype)


def zeros_like(a):
    return zeros(a.shape, a.dtype)


def ones_like(a):
    return ones(a.shape, a.dtype)


def arange(start, stop=None, step=1, dtype=None):
    return computed(np.arange(start, stop, step, dtype=dtype))


def asarray(a, dtype=None, order=None):
    values = np.array(a, dtype, order=order)
    counts["bytes_up"] += values.nbytes
    return ndarray(values)


def asnumpy(a):
    array_operand(a)
    return a.get()


def ascontiguousarray(a, dtype=None):
    return computed(np.ascontiguousarray(array_operand(a), dtype))


def concatenate(tup, axis=0):
    return computed(np.concatenate([array_operand(part) for part in tup], axis))


def stack(tup, axis=0):
    return computed(np.stack([array_operand(part) for part in tup], axis))


def where(condition, x=None, y=None):
    return computed(np.where(array_operand(condition), operand(x), operand(y)))


def clip(a, a_min, a_max):
    return computed(np.clip(array_operand(a), operand(a_min), operand(a_max)))


def cumsum(a, axis=None):
    return computed(np.cumsum(array_operand(a), axis))


def take_along_axis(a, indices, axis):
    return computed(np.take_along_axis(array_operand(a), array_operand(indices), axis))


def searchsorted(a, v, side="left"):
    return computed(np.searchsorted(array_operand(a), array_operand(v), side))


def flatnonzero(a):
    pool.malloc(4 * a.size)
    return computed(np.flatnonzero(array_operand(a)), syncs=1)


def unique(ar):
    return computed(np.unique(array_operand(ar)), syncs=2)


def repeat(a, repeats):
    return computed(np.repeat(array_operand(a), array_operand(repeats)), syncs=1)


def bincount(x, *, minlength=None):
    """With no weights, since those are added in an order that varies."""
    return computed(np.bincount(array_operand(x), minlength=minlength or 0), syncs=2)


def _sorted(function, a, axis, kind, index_bytes):
    """Thrust holds a copy of the values, a row number for each if there are rows, and then the
    same again to merge into. It waits for the device."""
    assert kind in (None, "stable")
    pool.malloc(2 * a.size * (a.itemsize + index_bytes + 8 * (a.ndim > 1)))
    return computed(function(array_operand(a), axis, kind="stable"), syncs=1)


def sort(a, axis=-1, kind=None):
    return _sorted(np.sort, a, axis, kind, 0)


def argsort(a, axis=-1, kind=None):
    return _sorted(np.argsort, a, axis, kind, 8)


def _ufunc(function):
    def call(*operands, out=None):
        with np.errstate(all="ignore"):
            into = None if out is None else array_operand(out)
            return computed(function(*map(operand, operands), out=into))

    return call


abs, exp, log, sqrt = map(_ufunc, (np.abs, np.exp, np.log, np.sqrt))
maximum, minimum, subtract = map(_ufunc, (np.maximum, np.minimum, np.subtract))
