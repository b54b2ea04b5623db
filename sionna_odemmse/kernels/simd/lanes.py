"""Numba types for a SIMD register whose lanes belong to different channels.

A `Real` or `Complex` behaves like one number, and a `Mask` like one truth value, so the kernels
read as code for a single channel. No operation mixes lanes. LLVM splits the vectors to fit any CPU.
"""

import itertools
import math
import operator
from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from .routines import routine

Lanes = Any  # a `Real`, `Complex` or `Mask` inside a kernel
Value = Any  # of LLVM

INDEX = ir.IntType(32)


def _register_bytes() -> int:
    """The size in bytes of the vector registers to compile for."""
    try:
        wide = not numba.config.CPU_NAME and binding.get_host_cpu_features().get("avx512f")
    except RuntimeError:  # LLVM cannot list the features of this CPU
        wide = False
    return 64 if wide else 32


BYTES = _register_bytes()


class Kind(types.Type):
    """The Numba type of a register whose lanes have this many bits."""

    def __init__(self, bits: int) -> None:
        self.bits, self.width = bits, 8 * BYTES // bits
        super().__init__(f"{type(self).__name__}{bits}x{self.width}")

    @property
    def scalar(self) -> Any:
        return types.float32 if self.bits == 32 else types.float64

    @property
    def vector(self) -> Any:
        return ir.VectorType(ir.FloatType() if self.bits == 32 else ir.DoubleType(), self.width)

    @property
    def suffix(self) -> str:
        """The name of the vector type in LLVM's own functions."""
        return f"v{self.width}f{self.bits}"


class Real(Kind):
    """A real number in each lane."""


class Complex(Kind):
    """A complex number in each lane: a vector of real parts, then one of imaginary parts."""


class Mask(Kind):
    """A truth value in each lane."""


def held_as(kind: type, layout: Callable[[Any], Any]) -> None:
    """Tell Numba the LLVM type of a class of types."""

    class Model(models.PrimitiveModel):
        def __init__(self, manager: Any, instance: Any) -> None:
            super().__init__(manager, instance, layout(instance))

    register_model(kind)(Model)


held_as(Real, lambda kind: kind.vector)
held_as(Complex, lambda kind: ir.ArrayType(kind.vector, 2))
held_as(Mask, lambda kind: ir.VectorType(ir.IntType(1), kind.width))


class Emitter:
    """A writer of vector instructions of one precision. A number is a list of one or two parts."""

    def __init__(self, context: Any, builder: Any, kind: Kind) -> None:
        self.context, self.build, self.kind = context, builder, kind

    def call(self, name: str, *arguments: Value) -> Value:
        """Call LLVM's function of this name on vectors."""
        signature = ir.FunctionType(arguments[0].type, [x.type for x in arguments])
        name = f"llvm.{name}.{self.kind.suffix}"
        function = cgutils.get_or_insert_function(self.build.module, signature, name)
        return self.build.call(function, arguments)

    def constant(self, value: float) -> Value:
        return self.kind.vector([value] * self.kind.width)

    def splat(self, scalar: Value) -> Value:
        """A vector with the scalar in every lane."""
        vector = ir.VectorType(scalar.type, self.kind.width)
        first = self.build.insert_element(vector(ir.Undefined), scalar, INDEX(0))
        return self.build.shuffle_vector(first, first, ir.VectorType(INDEX, vector.count)(None))

    def parts(self, value: Value, kind: Any) -> list[Value]:
        """The vectors of a value's real part and any imaginary part. A scalar goes to all lanes."""
        if isinstance(kind, Complex):
            return [self.build.extract_value(value, part) for part in (0, 1)]
        if isinstance(kind, Kind):
            return [value]
        return [self.splat(self.context.cast(self.build, value, kind, self.kind.scalar))]

    def whole(self, parts: list[Value]) -> Value:
        """The real or complex value that has these parts."""
        return parts[0] if len(parts) == 1 else cgutils.pack_array(self.build, parts)

    def widened(self, *numbers: list[Value]) -> list[tuple[Value, ...]]:
        """The numbers part by part, with an imaginary part of 0 where one is missing."""
        size = max(map(len, numbers))
        return list(zip(*([*x, self.constant(0)][:size] for x in numbers), strict=True))

    def fused(self, total: list[Value], a: list[Value], b: list[Value]) -> list[Value]:
        """The sum total + a·b, where the total is complex just if a factor is."""
        if len(a) == 1 or len(b) == 1:
            terms = zip(total, itertools.product(a, b), strict=True)
            return [self.call("fmuladd", *pair, part) for part, pair in terms]
        real = self.call("fmuladd", a[0], b[0], total[0])
        imag = self.call("fmuladd", a[1], b[0], total[1])
        return [
            self.call("fmuladd", self.build.fneg(a[1]), b[1], real),
            self.call("fmuladd", a[0], b[1], imag),
        ]

    def conjugate(self, a: list[Value]) -> list[Value]:
        return a[:1] + [self.build.fneg(x) for x in a[1:]]

    def polynomial(self, x: Value, coefficients: list[float]) -> Value:
        """The polynomial in x with these coefficients, the constant one first."""
        total = self.constant(coefficients[-1])
        for coefficient in coefficients[-2::-1]:
            total = self.call("fmuladd", total, x, self.constant(coefficient))
        return total


def _lanewise(arity: int, result: type | None = None, of: Any = None) -> Callable[..., Any]:
    """Make `emit(emitter, *numbers)` a function for kernels, or the operator `of`.

    The result is complex if an argument is, unless its class is given. Scalars go to all lanes.
    """

    def define(emit: Callable[..., list[Value]]) -> Any:
        def typed(*kinds: Any) -> Any:
            lanes = [kind for kind in kinds if isinstance(kind, Kind)]
            if not lanes or not all(isinstance(kind, Kind | types.Number) for kind in kinds):
                return None
            widest = Complex if any(isinstance(kind, Complex) for kind in lanes) else Real
            return (result or widest)(lanes[0].bits)

        def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
            emitter = Emitter(context, builder, signature.return_type)
            return emitter.whole(emit(emitter, *map(emitter.parts, values, signature.args)))

        typers = (lambda a: typed(a), lambda a, b: typed(a, b), lambda a, b, c: typed(a, b, c))
        for function in of or [emit]:
            type_callable(function)(lambda _: typers[arity - 1])
            lower_builtin(function, Kind, *[types.Any] * (arity - 1))(lower)
            if arity == 2:
                lower_builtin(function, types.Number, Kind)(lower)
        return emit

    return define


@_lanewise(2, of=[operator.add, operator.iadd])
def _add(e: Emitter, a: Any, b: Any) -> Any:
    return [e.build.fadd(*pair) for pair in e.widened(a, b)]


@_lanewise(2, of=[operator.sub, operator.isub])
def _subtract(e: Emitter, a: Any, b: Any) -> Any:
    return [e.build.fsub(*pair) for pair in e.widened(a, b)]


@_lanewise(2, of=[operator.mul, operator.imul])
def _multiply(e: Emitter, a: Any, b: Any) -> Any:
    if len(a) == len(b) == 2:
        return e.fused([e.constant(-0.0)] * 2, a, b)
    return [e.build.fmul(x, y) for x in a for y in b]


@_lanewise(2, of=[operator.truediv])
def _divide_by_real(e: Emitter, a: Any, b: Any) -> Any:
    (divisor,) = b
    return [e.build.fdiv(x, divisor) for x in a]


@_lanewise(1, of=[operator.neg])
def _negate(e: Emitter, a: Any) -> Any:
    return [e.build.fneg(x) for x in a]


for _sign, _operator in {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "==": operator.eq,
}.items():
    _lanewise(2, Mask, [_operator])(lambda e, a, b, s=_sign: [e.build.fcmp_ordered(s, *a, *b)])
_lanewise(2, Mask, [operator.and_, operator.iand])(lambda e, a, b: [e.build.and_(*a, *b)])
_lanewise(2, Mask, [operator.or_, operator.ior])(lambda e, a, b: [e.build.or_(*a, *b)])
_lanewise(1, Mask, [operator.invert])(lambda e, a: [e.build.not_(*a)])
_lanewise(1, Real, [abs])(lambda e, a: [e.call("fabs", *a)])


@_lanewise(3)
def add_times_conj(e: Emitter, total: Any, a: Any, b: Any) -> Any:
    """The sum total + a·conj(b), by fused operations."""
    return e.fused(total, a, e.conjugate(b))


@_lanewise(3)
def where(e: Emitter, mask: Any, a: Any, b: Any) -> Any:
    return [e.build.select(*mask, *pair) for pair in e.widened(a, b)]


@_lanewise(2)
def maximum(e: Emitter, a: Any, b: Any) -> Any:
    """The larger of a and b in each lane, or a if either is NaN."""
    return [e.build.select(e.build.fcmp_ordered(">", *b, *a), *b, *a)]


@_lanewise(2)
def minimum(e: Emitter, a: Any, b: Any) -> Any:
    """The smaller of a and b in each lane, or a if either is NaN."""
    return [e.build.select(e.build.fcmp_ordered("<", *b, *a), *b, *a)]


@_lanewise(2, Real)
def filled(e: Emitter, like: Any, value: Any) -> Any:
    """The real `value` in every lane, in the precision of `like`."""
    return value


@_lanewise(1)
def zero(e: Emitter, like: Any) -> Any:
    """The 0 of the type of `like`."""
    return [e.constant(0)] * len(like)


@_lanewise(2, Complex)
def compose(e: Emitter, real: Any, imag: Any) -> Any:
    """The complex number with these real and imaginary parts."""
    return [*real, *imag]


@_lanewise(1, Real)
def real(e: Emitter, a: Any) -> Any:
    return a[:1]


@_lanewise(1, Real)
def imag(e: Emitter, a: Any) -> Any:
    return a[1:]


@_lanewise(1)
def conj(e: Emitter, a: Any) -> Any:
    return e.conjugate(a)


@_lanewise(1, Real)
def abs2(e: Emitter, a: Any) -> Any:
    square = [e.build.fmul(a[0], a[0])]
    return square if len(a) == 1 else e.fused(square, a[1:], a[1:])


@_lanewise(1)
def sqrt(e: Emitter, a: Any) -> Any:
    return [e.call("sqrt", *a)]


@_lanewise(1)
def rint(e: Emitter, a: Any) -> Any:
    """Each part rounded to the nearest integer, or to the even one of two."""
    return [e.call("rint", x) for x in a]


@_lanewise(1)
def ceil(e: Emitter, a: Any) -> Any:
    return [e.call("ceil", *a)]


@_lanewise(1, Mask)
def is_finite(e: Emitter, a: Any) -> Any:
    return [e.build.fcmp_ordered("<", e.call("fabs", *a), e.constant(math.inf))]


def _format(e: Emitter) -> tuple[Any, Value, Value]:
    """The float format: integer vectors of its size, the mantissa's bits and the bias."""
    info = np.finfo(np.dtype(f"float{e.kind.bits}"))
    integers = ir.VectorType(ir.IntType(e.kind.bits), e.kind.width)
    return integers, *(integers([int(x)] * e.kind.width) for x in (info.nmant, info.maxexp - 1))


@_lanewise(1)
def exp(e: Emitter, a: Any) -> Any:
    """The exponential eᵃ for a ≤ 0, as 2ᵏ times a Taylor series.

    It stops falling at about 1e-35 or 1e-300.
    """
    single, (integers, mantissa, bias) = e.kind.bits == 32, _format(e)
    least = e.constant(-80 if single else -690)
    x = e.build.select(e.build.fcmp_ordered(">", a[0], least), a[0], least)
    k = e.build.fptosi(e.polynomial(x, [-0.5, 1 / math.log(2)]), integers)
    rest = e.call("fmuladd", e.build.sitofp(k, x.type), e.constant(-math.log(2)), x)
    series = e.polynomial(rest, [1 / math.factorial(j) for j in range(7 if single else 13)])
    power = e.build.bitcast(e.build.shl(e.build.add(k, bias), mantissa), x.type)
    return [e.build.fmul(series, power)]


@_lanewise(1)
def log(e: Emitter, a: Any) -> Any:
    """The logarithm ln a of a normal number a > 0.

    With a = 2ᵏ·f and f near 1, ln f = 2·artanh((f − 1)/(f + 1)).
    """
    build, (integers, mantissa, _) = e.build, _format(e)
    pattern = build.bitcast(a[0], integers)
    k = build.ashr(build.sub(pattern, build.bitcast(e.constant(0.5**0.5), integers)), mantissa)
    f = build.bitcast(build.sub(pattern, build.shl(k, mantissa)), a[0].type)
    z = build.fdiv(build.fsub(f, e.constant(1)), build.fadd(f, e.constant(1)))
    terms = [2 / (2 * j + 1) for j in range(4 if e.kind.bits == 32 else 10)]
    series = build.fmul(z, e.polynomial(build.fmul(z, z), terms))
    return [e.call("fmuladd", build.sitofp(k, f.type), e.constant(math.log(2)), series)]


@numba.extending.intrinsic
def anywhere(typing: Any, mask: Any) -> Any:
    """Whether any lane holds. It may decide what work is skipped, never a lane's result."""

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Value:
        bits = builder.bitcast(values[0], ir.IntType(mask.width))
        return builder.icmp_unsigned("!=", bits, bits.type(0))

    return types.boolean(mask), lower


@routine
def all_true(like: Lanes) -> Lanes:
    """A mask that holds in every lane of `like`."""
    return filled(like, 0) < 1


@routine
def signed_exp(a: Lanes) -> Lanes:
    """The exponential eᵃ for any a, up to about 1e35 or 1e300."""
    small = exp(-abs(a))
    return where(a > 0, 1 / small, small)


@routine
def log1p(a: Lanes) -> Lanes:
    """The logarithm ln(1 + a) for a ≥ 0. The quotient undoes the rounding of the sum."""
    total = 1 + a
    return where(total > 1, log(total) * a / (total - 1), a)


@routine
def mean_decay(a: Lanes) -> Lanes:
    """The mean (1 − e⁻ᵃ)/a of e⁻ᵘ from 0 to a. Near 0 it is summed as a series."""
    series = filled(a, 1)
    for k in range(14, 1, -1):
        series = 1 - series * a * (1 / k)
    return where(abs(a) < 0.5, series, (1 - signed_exp(-a)) / a)


@routine
def phasor(a: Lanes) -> Lanes:
    """The complex number e^(ia), as the fourth power of a Taylor series."""
    quarter = compose(zero(a), (a - rint(a * (0.5 / math.pi)) * (2 * math.pi)) * 0.25)
    series = zero(quarter) + 1
    for k in range(17, 0, -1):
        series = 1 + series * (quarter * (1 / k))
    series *= series
    return series * series


@routine
def angle(z: Lanes) -> Lanes:
    """The argument of z, or 0 at 0. It is halved three times, and then summed as a series."""
    size = sqrt(abs2(z))
    tangent, series = where(size > 0, abs(imag(z)) / (size + abs(real(z))), 0), zero(size)
    for _ in range(2):
        tangent = tangent / (1 + sqrt(1 + abs2(tangent)))
    for k in range(11, -1, -1):
        series = 1 / (2 * k + 1) - series * abs2(tangent)
    found = where(real(z) < 0, math.pi - 8 * tangent * series, 8 * tangent * series)
    return where(imag(z) < 0, -found, found)
