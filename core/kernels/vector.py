"""Eight float32 lanes as one LLVM value, or sixteen as a wide one.

LLVM maps the type to whatever the CPU has: AVX-512, AVX, SSE or NEON registers, or scalars.
Offsets count floats from the start of a C-contiguous array of any shape, and are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

LANES, WIDE = 8, 16
# Longer lines than this are best padded to wide vectors.
NARROW = 40

# Kernels call an intrinsic without its first parameter, which a type checker cannot know.
intrinsic: Callable[[Any], Callable[..., Any]] = extending.intrinsic

FLOAT, INT = ir.FloatType(), ir.IntType(32)
FLOATS, INTS = ir.VectorType(FLOAT, LANES), ir.VectorType(INT, LANES)


class VectorType(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"Vector{lanes}")


vector = VectorType(LANES)


@register_model(VectorType)
class VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(FLOAT, kind.lanes))


def address(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.gep(data, [context.cast(builder, args[1], signature.args[1], types.intp)])


def _call(builder: Any, name: str, args: Any) -> Any:
    floats = args[0].type
    kind = ir.FunctionType(floats, [floats] * len(args))
    return builder.call(
        cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{floats.count}f32"), args
    )


def _broadcast(builder: Any, value: Any, kind: Any) -> Any:
    one = builder.insert_element(ir.Constant(kind, ir.Undefined), value, INT(0))
    return builder.shuffle_vector(one, one, ir.Constant(ir.VectorType(INT, kind.count), [0] * kind.count))


def _load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    floats = context.get_value_type(signature.return_type)
    return builder.load(
        builder.bitcast(address(context, builder, signature, args), floats.as_pointer()), align=4
    )


def _splat(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return _broadcast(builder, args[0], context.get_value_type(signature.return_type))


@intrinsic
def load(typer: Any, array: Any, offset: Any) -> Any:
    return (vector(array, offset), _load) if array.dtype == types.float32 else None


@intrinsic
def load_like(typer: Any, array: Any, offset: Any, like: Any) -> Any:
    """As many lanes as the vector `like` has."""
    return (like(array, offset, like), _load) if array.dtype == types.float32 else None


@intrinsic
def lanes_of(typer: Any, like: Any) -> Any:
    return types.int64(like), lambda context, *_: context.get_constant(types.int64, like.lanes)


@intrinsic
def store(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(address(context, builder, signature, args), args[2].type.as_pointer())
        builder.store(args[2], pointer, align=4)

    fits = array.dtype == types.float32 and isinstance(value, VectorType)
    return (types.void(array, offset, value), build) if fits else None


@intrinsic
def get(typer: Any, array: Any, offset: Any) -> Any:
    """One element, with none of the code that indexing spends on negative positions."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(address(context, builder, signature, args))

    return array.dtype(array, offset), build


@intrinsic
def put(typer: Any, array: Any, offset: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], address(context, builder, signature, args))

    return types.void(array, offset, array.dtype), build


@intrinsic
def prefetch(typer: Any, array: Any, offset: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, args: Any) -> None:
        pointer = builder.bitcast(address(context, builder, signature, args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, INT, INT, INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [pointer, INT(0), INT(3), INT(1)])

    return types.void(array, offset), build


@intrinsic
def splat(typer: Any, value: Any) -> Any:
    return vector(types.float32), _splat


@intrinsic
def splat_wide(typer: Any, value: Any) -> Any:
    return VectorType(WIDE)(types.float32), _splat


def line_type(width: int) -> tuple[int, ...]:
    """Give a width as a type. A kernel that takes it is compiled for each width, with its loops unrolled."""
    return (0,) * (width // LANES)


@intrinsic
def width_of(typer: Any, line: Any) -> Any:
    """The width of a `line_type`, as a literal, for which the kernel's parts are compiled too."""
    width = len(line) * LANES
    return types.IntegerLiteral(width)(line), lambda context, *_: context.get_constant(types.int64, width)


@intrinsic
def splat_for(typer: Any, value: Any, line: Any) -> Any:
    """As many lanes as suit lines of this `line_type`."""
    width = len(line) * LANES
    return VectorType(WIDE if width > NARROW and width % WIDE == 0 else LANES)(types.float32, line), _splat


@intrinsic
def splat_like(typer: Any, value: Any, like: Any) -> Any:
    return like(types.float32, like), _splat


@intrinsic
def fma(typer: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c, fused where the CPU can."""
    return a(a, b, c), lambda context, builder, signature, args: _call(builder, "fmuladd", args)


@intrinsic
def root(typer: Any, a: Any) -> Any:
    return vector(a), lambda context, builder, signature, args: _call(builder, "sqrt", args)


@intrinsic
def magnitude(typer: Any, a: Any) -> Any:
    return vector(a), lambda context, builder, signature, args: _call(builder, "fabs", args)


@intrinsic
def total(typer: Any, a: Any) -> Any:
    """The sum of the lanes, always in the same order."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, size = args[0], a.lanes
        while size > 1:
            size //= 2
            low, high = (ir.Constant(ir.VectorType(INT, size), list(range(k, k + size))) for k in (0, size))
            value = builder.fadd(*(builder.shuffle_vector(value, value, half) for half in (low, high)))
        return builder.extract_element(value, INT(0))

    return types.float32(a), build


@intrinsic
def pair_sums(typer: Any, a: Any, b: Any) -> Any:
    """The sums of neighbouring lanes of a, then those of b."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        even, odd = (ir.Constant(INTS, list(range(k, 2 * LANES, 2))) for k in (0, 1))
        return builder.fadd(builder.shuffle_vector(*args, even), builder.shuffle_vector(*args, odd))

    return vector(vector, vector), build


@intrinsic
def uniform(typer: Any, key: Any, index: Any) -> Any:
    """Numbers `index` to `index + 7` of the stream `key`, uniform in [-1, 1].

    Each is a Weyl sequence's term put through two multiply-xorshift rounds (Wellons's lowbias32).
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def each(value: int) -> Any:
            return ir.Constant(INTS, [value - (value >> 31 << 32)] * LANES)

        start, first = (_broadcast(builder, builder.trunc(arg, INT), INTS) for arg in args)
        x = builder.add(first, ir.Constant(INTS, list(range(LANES))))
        x = builder.add(start, builder.mul(x, each(0x9E3779B9)))
        x = builder.mul(builder.xor(x, builder.lshr(x, each(16))), each(0x7FEB352D))
        x = builder.mul(builder.xor(x, builder.lshr(x, each(15))), each(0x846CA68B))
        return builder.fmul(builder.sitofp(x, FLOATS), ir.Constant(FLOATS, [2.0**-31] * LANES))

    return vector(types.uint64, types.int64), build


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    @type_callable(symbol)
    def result_type(context: Any) -> Any:
        return lambda a, b: a if isinstance(a, VectorType) and a == b else None

    @lower_builtin(symbol, VectorType, VectorType)
    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return getattr(builder, instruction)(*args)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
