"""A small vocabulary for writing vector code as LLVM IR inside Numba kernels."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

from .isa import ISA, LANES

Value: TypeAlias = Any
I1, I8, I16, I32, I64 = (ir.IntType(bits) for bits in (1, 8, 16, 32, 64))
F32 = ir.FloatType()
INTS, FLOATS = ir.VectorType(I32, LANES), ir.VectorType(F32, LANES)
BYTES, SHORTS = ir.VectorType(I8, 4 * LANES), ir.VectorType(I16, 2 * LANES)
BYTES_AHEAD = 4096  # to prefetch: more would wait for room in the processor's queue of loads


class Buffer(NamedTuple):
    """A C-ordered array argument."""

    data: Value
    shape: list[Value]
    element: Any

    @property
    def is_float(self) -> bool:
        return isinstance(self.element, ir.FloatType)


class Emitter:
    def __init__(self, builder: ir.IRBuilder) -> None:
        self.ir = builder

    def add(self, *terms: Value | int) -> Value:
        total = I64(0)
        for term in terms:
            total = self.ir.add(total, I64(term) if isinstance(term, int) else term)
        return total

    def address(self, buffer: Buffer, *index: Value | int) -> Value:
        """Of an element; trailing indices that are left out are 0."""
        flat = I64(0)
        for axis, extent in enumerate(buffer.shape):
            flat = self.add(self.ir.mul(flat, extent), index[axis] if axis < len(index) else 0)
        return self.ir.gep(buffer.data, [flat])

    def offset(self, address: Value, count: Value | int) -> Value:
        return self.ir.gep(address, [self.add(count)])

    def load(self, address: Value, kind: Any) -> Value:
        return self.ir.load(self.ir.bitcast(address, kind.as_pointer()), align=1)

    def store(self, address: Value, value: Value) -> None:
        self.ir.store(value, self.ir.bitcast(address, value.type.as_pointer()), align=1)

    def shuffle(self, first: Value, second: Value, lanes: Iterable[int]) -> Value:
        picks = list(lanes)
        return self.ir.shuffle_vector(first, second, ir.VectorType(I32, len(picks))(picks))

    def splat(self, scalar: Value, lanes: int = LANES) -> Value:
        vector = self.ir.insert_element(ir.VectorType(scalar.type, lanes)(None), scalar, I32(0))
        return self.shuffle(vector, vector, [0] * lanes)

    def call(self, name: str, returns: Any, *args: Value) -> Value:
        signature = ir.FunctionType(returns, [arg.type for arg in args])
        return self.ir.call(cgutils.get_or_insert_function(self.ir.module, signature, name), args)

    def variable(self, initial: Value) -> Value:
        slot = cgutils.alloca_once(self.ir, initial.type)
        self.ir.store(initial, slot)
        return slot

    @contextmanager
    def loop(self, start: Value | int, stop: Value | int, step: int = 1) -> Iterator[Value]:
        bounds = self.add(start), self.add(stop), I64(step)
        with cgutils.for_range_slice(self.ir, *bounds) as (index, _):
            yield index

    def fma(self, a: Value, b: Value, c: Value) -> Value:
        return self.call(f"llvm.fmuladd.v{LANES}f32", FLOATS, a, b, c)

    def lanewise(self, name: str, a: Value, b: Value) -> Value:
        """One of LLVM's functions of two vectors of integers."""
        return self.call(f"llvm.{name}.v{a.type.count}{a.type.element}", a.type, a, b)

    def in_order(self, a: Value, b: Value) -> tuple[Value, Value]:
        """Each lane's lower and higher integer."""
        lower = self.lanewise("smin", a, b)
        if LANES < 16:
            return lower, self.lanewise("smax", a, b)
        # Intel has one port for AVX-512's minima and maxima, and two for this exclusive or.
        return lower, self.call("llvm.x86.avx512.pternlog.d.512", INTS, a, b, lower, I32(0x96))

    def add_bytes(self, total: Value, a: Value, b: Value) -> Value:
        """total + a . b within each 32-bit word. On x86, a's bytes are unsigned."""
        if ISA.product == "vpdpbusd":  # LLVM upgrades this spelling to its current one
            return self.call(f"llvm.x86.avx512.vpdpbusd.{32 * LANES}", INTS, total, a, b)
        a, b = (self.ir.bitcast(v, BYTES) for v in (a, b))
        return self.call("llvm.aarch64.neon.sdot.v4i32.v16i8", INTS, total, a, b)

    def add_bytes_in_halves(self, total: Value, a: Value, b: Value) -> Value:
        """The same within each 16 bits, on x86. Each a . b saturates, and the total wraps."""
        name = "llvm.x86.avx512.pmaddubs.w.512" if LANES == 16 else "llvm.x86.avx2.pmadd.ub.sw"
        products = self.call(name, SHORTS, *(self.ir.bitcast(v, BYTES) for v in (a, b)))
        return self.ir.bitcast(self.ir.add(self.ir.bitcast(total, SHORTS), products), INTS)

    def add_shorts(self, total: Value, a: Value, b: Value) -> Value:
        """total + a . b within each 32-bit word, for signed 16-bit values."""
        a, b = (self.ir.bitcast(v, SHORTS) for v in (a, b))
        if ISA.name.startswith("avx"):
            name = "llvm.x86.avx512.pmaddw.d.512" if LANES == 16 else "llvm.x86.avx2.pmadd.wd"
            return self.ir.add(total, self.call(name, INTS, a, b))
        products = self.ir.mul(*(self.ir.sext(v, ir.VectorType(I32, 2 * LANES)) for v in (a, b)))
        even, odd = (self.shuffle(products, products, range(i, 2 * LANES, 2)) for i in (0, 1))
        return self.ir.add(total, self.ir.add(even, odd))


def _received(context: Any, builder: ir.IRBuilder, kind: Any, value: Value) -> Any:
    if isinstance(kind, types.Array):
        assert kind.layout == "C"
        array = context.make_array(kind)(context, builder, value)
        shape = cgutils.unpack_tuple(builder, array.shape)
        return Buffer(array.data, shape, context.get_data_type(kind.dtype))
    if isinstance(kind, types.BaseTuple):
        fields = zip(kind, cgutils.unpack_tuple(builder, value), strict=True)
        received = [_received(context, builder, *field) for field in fields]
        return kind.instance_class(*received) if hasattr(kind, "fields") else received
    return context.cast(builder, value, kind, types.int64)


def emitted(returns: Any = types.void) -> Callable[[Callable[..., Value]], Callable[..., Any]]:
    """Make `write(emitter, ...)` callable from kernels.

    Arrays arrive as Buffers and integers as i64, also within named tuples.
    """

    def decorate(write: Callable[..., Value]) -> Callable[..., Any]:
        def generate(context: Any, builder: ir.IRBuilder, signature: Any, packed: Any) -> Value:
            args = _received(context, builder, signature.args[0], packed[0])
            result = write(Emitter(builder), *args)
            return context.get_dummy_value() if result is None else result

        def typed(typing_context: Any, *args: Any) -> Any:
            return returns(types.StarArgTuple.from_types(args)), generate

        typed.__name__ = write.__name__
        return intrinsic(typed)

    return decorate


@emitted()
def prefetch(e: Emitter, values: Buffer, row: Value | None = None) -> None:
    """Start loading an array, or one row of it."""
    bounds = (0, values.shape[0]) if row is None else (row, e.add(row, 1))
    start, stop = (e.ir.ptrtoint(e.address(values, bound), I64) for bound in bounds)
    with e.loop(start, stop, 64) as line:
        _prefetch(e, e.ir.inttoptr(line, I8.as_pointer()))


@emitted()
def prefetch_one(e: Emitter, values: Buffer, *index: Value) -> None:
    _prefetch(e, e.ir.bitcast(e.address(values, *index), I8.as_pointer()))


def _prefetch(e: Emitter, pointer: Value) -> None:
    e.call("llvm.prefetch.p0", ir.VoidType(), pointer, I32(0), I32(2), I32(1))


@emitted(types.float32)
def as_float(e: Emitter, bits: Value) -> Value:
    return e.ir.bitcast(e.ir.trunc(bits, I32), F32)
