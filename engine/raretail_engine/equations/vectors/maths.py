"""Elementary functions in vector lanes, in float64. LLVM's own would be one scalar call for each lane.

Each reduces its argument to a short interval, where a Taylor series is exact to rounding.
"""

import math
from collections.abc import Callable, Sequence
from decimal import Decimal
from fractions import Fraction
from functools import cache, wraps
from typing import Any

from raretail_engine.equations.vectors.values import F64, I64, Code, Local, Value

# Adding this rounds a number to a whole one, and leaves that in the low bits.
ROUNDER = 1.5 * 2.0**52
ROUNDER_BITS = 0x4338 << 48
ONE_BITS = 1023 << 52
MANTISSA = (1 << 52) - 1
LARGEST_REDUCED_ANGLE = 1e6
TAIL_SCALE = 4.0


def _pieces(exact: Fraction, count: int) -> list[float]:
    """Floats that add up to `exact`; all but the last are short, so that whole multiples of them are exact."""
    pieces = []
    for _ in range(count - 1):
        unit = Fraction(2) ** (math.frexp(exact)[1] - 32)
        pieces.append(float(round(exact / unit) * unit))
        exact -= Fraction(pieces[-1])
    return [*pieces, float(exact)]


LN2 = _pieces(Fraction(Decimal(2).ln()), 2)
HALF_PI = _pieces(Fraction("3.14159265358979323846264338327950288419716939937510582097494459") / 2, 4)


def subroutine(body: Callable[..., Value]) -> Callable[..., Value]:
    """Emits the function once in a module, and leaves it to LLVM whether to inline the calls."""

    @wraps(body)
    def call(*args: Value) -> Value:
        module = args[0].code.builder.module
        name = f"{body.__name__}.{args[0].lanes}"
        if name not in module.globals:
            code = Code(module, name, args[0].raw.type, [arg.raw.type for arg in args])
            code.function.linkage = "internal"
            code.finish(body(*code.arguments))
        return args[0].wrap(args[0].code.builder.call(module.globals[name], [arg.raw for arg in args]))

    return call


def polynomial(x: Value, coefficients: Sequence[float]) -> Value:
    """Even and odd powers apart, which halves the chain of operations that wait on each other."""
    square = x * x
    return horner(square, coefficients[1::2]).times_plus(x, horner(square, coefficients[::2]))


def horner(x: Value, coefficients: Sequence[float]) -> Value:
    total = x.like(coefficients[-1])
    for coefficient in reversed(coefficients[:-1]):
        total = total.times_plus(x, coefficient)
    return total


def _reduce(x: Value, period: list[float]) -> tuple[Value, Value]:
    """The nearest whole number of periods, and the remainder."""
    shifted = x.times_plus(1 / sum(period), ROUNDER)
    whole = shifted - ROUNDER
    for piece in period:
        x = whole.times_plus(-piece, x)
    return shifted.bits_as(I64) - ROUNDER_BITS, x


def _power_of_two(exponent: Value) -> Value:
    return ((exponent + 1023) << 52).bits_as(F64)


def _small_expm1(r: Value) -> Value:
    return (r * r).times_plus(polynomial(r, [1 / math.factorial(n) for n in range(2, 14)]), r)


def maximum(a: Value, b: Value) -> Value:
    """As in NumPy, NaN wins."""
    return a.intrinsic("maximum", b)


def minimum(a: Value, b: Value) -> Value:
    return a.intrinsic("minimum", b)


@subroutine
def exp(x: Value) -> Value:
    x = x.test("<", -750).choose(-750, x.test(">", 710).choose(710, x))
    k, r = _reduce(x, LN2)
    half = ((k + 2048) >> 1) - 1024  # Two factors, since 2**k alone may not be a normal number.
    return (_small_expm1(r) + 1) * _power_of_two(half) * _power_of_two(k - half)


def exp_of_negative(x: Value) -> Value:
    """Quicker, for relative weights, where anything below 1e-260 is as good as nothing."""
    k, r = _reduce(x.test(">", -600).choose(x, -600), LN2)
    return _power_of_two(k).times_plus(_small_expm1(r), _power_of_two(k))


def moderate_expm1(x: Value) -> Value:
    """For x within 700 of zero."""
    k, r = _reduce(x, LN2)
    scale = _power_of_two(k)
    return scale.times_plus(_small_expm1(r), scale - 1)


@subroutine
def tanh(x: Value) -> Value:
    size = x.intrinsic("fabs")
    expm1 = moderate_expm1(size.test(">", 20).choose(20, size) * 2)
    return (expm1 / (expm1 + 2)).intrinsic("copysign", x)


def log_of_normal(x: Value) -> Value:
    """For positive, finite numbers that are not subnormal."""
    root_half_bits = ONE_BITS - (1 << 52) + round((math.sqrt(2) - 1) * 2**52)
    bits = x.bits_as(I64) + (ONE_BITS - root_half_bits)
    exponent = ((bits >> 52) + (ROUNDER_BITS - 1023)).bits_as(F64) - ROUNDER
    f = ((bits & MANTISSA) + root_half_bits).bits_as(F64) - 1
    s = f / (f + 2)
    # log(1 + f) = 2 atanh(s), and 2 s = f - s f.
    series = polynomial(s * s, [2 / n for n in range(3, 23, 2)])
    fraction = s.times_plus((s * s).times_plus(series, -f), exponent.times_plus(LN2[1], f))
    return exponent.times_plus(LN2[0], fraction)


@subroutine
def log(x: Value) -> Value:
    tiny = x.test("<", 2.0**-1022)
    result = log_of_normal(tiny.choose(x * 2.0**54, x)) - tiny.choose(54 * math.log(2), 0)
    special = x.test("==", 0).choose(-math.inf, x.test("<", 0).choose(math.nan, x))
    ordinary = x.test(">", 0) & x.test("<", math.inf)
    return ordinary.choose(result, special)


def small_sin_cos(r: Value) -> tuple[Value, Value]:
    """For angles within pi/4 of zero."""
    square = r * r
    odd = polynomial(square, [(-1) ** (n // 2) / math.factorial(n) for n in range(3, 18, 2)])
    even = polynomial(square, [(-1) ** (n // 2) / math.factorial(n) for n in range(0, 17, 2)])
    return (r * square).times_plus(odd, r), even


def _wave(x: Value, name: str, quarter_turns: int) -> Value:
    quadrant, r = _reduce(x, HALF_PI)
    quadrant += quarter_turns
    sine, cosine = small_sin_cos(r)
    wave = (quadrant & 1).test("!=", 0).choose(cosine, sine)
    result = Local((wave.bits_as(I64) ^ ((quadrant & 2) << 62)).bits_as(F64))
    huge = x.intrinsic("fabs").test(">", LARGEST_REDUCED_ANGLE)
    with x.code.when(huge.any(), likely=False):
        result.set(huge.choose(x.intrinsic(name), result.get()))
    return result.get()


@subroutine
def sin(x: Value) -> Value:
    return _wave(x, "sin", 0)


@subroutine
def cos(x: Value) -> Value:
    return _wave(x, "cos", 1)


def whole_power(x: Value, exponent: int) -> Value:
    if exponent < 0:
        return x.like(1) / whole_power(x, -exponent)
    if exponent < 2:
        return x if exponent else x.like(1)
    root = whole_power(x, exponent // 2)
    return root * root * x if exponent % 2 else root * root


@subroutine
def power(x: Value, y: Value) -> Value:
    """Whole exponents go by repeated squaring, so that 2**n is exact and ties stay ties."""
    code = x.code
    size = y.intrinsic("fabs")
    is_whole = y.intrinsic("floor").test("==", y)
    is_small = is_whole & size.test("<", 64)
    bits = (is_small.choose(size, 0) + ROUNDER).bits_as(I64)
    result = x.like(1)
    square = x
    for bit in range(6):
        result = (bits & (1 << bit)).test("!=", 0).choose(result * square, result)
        square = square * square
    chosen = Local(y.test("<", 0).choose(1 / result, result))
    with code.when((~is_small).any()):
        base = is_whole.choose(x.intrinsic("fabs"), x)
        general = base.test("==", 1).choose(1, exp(y * log(base)))
        is_odd = is_whole & (y * 0.5).intrinsic("floor").test("!=", y * 0.5)
        chosen.set(is_small.choose(chosen.get(), is_odd.choose(general.intrinsic("copysign", x), general)))
    return chosen.get()


@cache
def _scaled_tail() -> list[float]:
    """The normal tail over t exp(-x^2/2), as a polynomial in 2 t - 1, where t = TAIL_SCALE / (TAIL_SCALE + x)."""
    from numpy.polynomial import Chebyshev, Polynomial
    from scipy.special import erfcx

    def scaled(y: Any) -> Any:
        t = (y + 1) / 2
        return erfcx(TAIL_SCALE * (1 / t - 1) / math.sqrt(2)) / (2 * t)

    return list(Chebyshev.interpolate(scaled, 21).convert(kind=Polynomial).coef)


@subroutine
def normal_cdf(x: Value) -> Value:
    """Strictly between 0 and 1, and with a relative error of about 1e-13 in the lower tail."""
    t = x.like(TAIL_SCALE) / (x.intrinsic("fabs") + TAIL_SCALE)
    tail = exp_of_negative(x * x * -0.5) * t * polynomial(t * 2 - 1, _scaled_tail())
    return x.test("<", 0).choose(tail, minimum(1 - tail, x.like(1 - 2.0**-53)))
