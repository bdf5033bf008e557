"""A device array. It wraps a NumPy array, and refuses what CuPy refuses or gets silently wrong."""

import operator
from types import SimpleNamespace

import numpy as np

from .device import counts, pool

_SCALARS = bool, int, float, np.generic


def operand(value):
    if isinstance(value, ndarray):
        return value.values
    if isinstance(value, _SCALARS):
        return value
    raise TypeError(f"Unsupported type {type(value)}: it is not on the device")


def array_operand(value):
    if not isinstance(value, ndarray):
        raise TypeError(f"Unsupported type {type(value)}: it must be an array on the device")
    return value.values


def computed(values, syncs=0):
    """The result of one of CuPy's own kernels, which is always in C order."""
    counts.update(launches=1, syncs=syncs)
    return ndarray(np.asarray(values, order="C"))


def _plain_index(index):
    parts = index if isinstance(index, tuple) else (index,)
    for part in parts:
        for each in (part.start, part.stop) if isinstance(part, slice) else (part,):
            if not isinstance(each, int | np.integer | ndarray | type(None) | type(...)):
                raise TypeError(f"an index of type {type(each)} would be uploaded silently")
    arrays = [part.values for part in parts if isinstance(part, ndarray)]
    counts["syncs"] += sum(each.dtype == bool for each in arrays)
    plain = tuple(part.values if isinstance(part, ndarray) else part for part in parts)
    return plain if any(part is ... for part in parts) else (*plain, ...), arrays


class ndarray:
    __array_ufunc__ = None  # so that NumPy hands its operators over
    __hash__ = None

    def __init__(self, values):
        self.values = values
        pool.adopt(values)

    shape, dtype, size, ndim, nbytes, itemsize, flags = (
        property(operator.attrgetter(f"values.{name}"))
        for name in ("shape", "dtype", "size", "ndim", "nbytes", "itemsize", "flags")
    )
    data = property(lambda self: SimpleNamespace(ptr=self.values.ctypes.data))
    T = property(lambda self: ndarray(self.values.T))
    __cuda_array_interface__ = property(lambda self: self.values.__array_interface__)

    def __array__(self, *args, **kwargs):
        raise TypeError("Implicit conversion to a NumPy array is not allowed")

    def __iter__(self):
        raise TypeError("a loop over a device array would work row by row")

    def __reduce__(self):
        raise TypeError("a device array must not leave its process")

    def __len__(self):
        return len(self.values)

    def get(self):
        counts.update(syncs=1, bytes_down=self.nbytes)
        return self.values.copy()

    def set(self, arr, stream):
        assert (arr.dtype, arr.shape) == (self.dtype, self.shape) and self.flags.c_contiguous
        counts["bytes_up"] += arr.nbytes
        stream.copy_later(self.values, arr)

    def __bool__(self):
        return bool(self.get())

    def __int__(self):
        return int(self.get())

    def __float__(self):
        return float(self.get())

    def __getitem__(self, index):
        plain, arrays = _plain_index(index)
        return computed(self.values[plain]) if arrays else ndarray(self.values[plain])

    def __setitem__(self, index, value):
        plain, arrays = _plain_index(index)
        value = operand(value)
        if arrays and arrays[0].dtype != bool and np.ndim(value):
            places = np.stack(np.broadcast_arrays(*arrays)).reshape(len(arrays), -1)
            if np.unique(places, axis=1).shape != places.shape:
                raise IndexError("assignment through repeated indices keeps an arbitrary value")
        counts["launches"] += 1
        self.values[plain] = value

    def __matmul__(self, other):
        if np.result_type(self.dtype, other.dtype) not in (np.float32, np.float64):
            raise TypeError("CuPy multiplies integers without cuBLAS, and rounds halves")
        return computed(self.values @ array_operand(other))

    def astype(self, dtype, copy=True):
        counts["launches"] += 1
        return ndarray(self.values.astype(dtype, copy=copy))

    def copy(self):
        return computed(self.values.copy())

    def take(self, indices, axis):
        return computed(self.values.take(array_operand(indices), axis))

    def view(self, dtype):
        return ndarray(self.values.view(dtype))

    def reshape(self, *shape):
        return ndarray(self.values.reshape(*shape))

    def transpose(self, *axes):
        return ndarray(self.values.transpose(*axes))


def _operator(function, reflected=False):
    def method(self, *others):
        operands = [self.values, *map(operand, others)]
        with np.errstate(all="ignore"):
            return computed(function(*(operands[::-1] if reflected else operands)))

    return method


def _in_place(function):
    def method(self, other):
        counts["launches"] += 1
        function(self.values, operand(other))
        return self

    return method


def _reduction(name, *allowed):
    def method(self, **options):
        assert options.keys() <= {"axis", "keepdims", *allowed}, options
        return computed(getattr(self.values, name)(**options))

    return method


for _name in (
    "add",
    "sub",
    "mul",
    "truediv",
    "floordiv",
    "mod",
    "pow",
    "lshift",
    "rshift",
    "and",
    "or",
):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
    setattr(ndarray, f"__r{_name}__", _operator(getattr(operator, f"__{_name}__"), reflected=True))
    setattr(ndarray, f"__i{_name}__", _in_place(getattr(operator, f"__i{_name}__")))
for _name in ("eq", "ne", "lt", "le", "gt", "ge", "neg", "invert"):
    setattr(ndarray, f"__{_name}__", _operator(getattr(operator, f"__{_name}__")))
for _name in ("min", "max", "argmin", "argmax", "any", "all"):
    setattr(ndarray, _name, _reduction(_name))
for _name in ("sum", "mean"):
    setattr(ndarray, _name, _reduction(_name, "dtype"))
