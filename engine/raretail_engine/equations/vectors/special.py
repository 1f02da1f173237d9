"""Further functions in vector lanes, in float64, built on those of `maths.py`."""

import math
from functools import cache
from typing import Any

from raretail_engine.equations.vectors.maths import exp, horner, log, moderate_expm1, polynomial, power, subroutine
from raretail_engine.equations.vectors.values import Local, Value

NEGLIGIBLE_EXPONENT = 40.0  # Beside 1, exp(-this) is lost in rounding.
SQUARE_OVERFLOWS = 1e150
QUARTER_PI_REMAINDER = 3.061616997868383e-17  # What the nearest float leaves of pi/4.
ERFC_SCALE = 3.0
ERFC_DEGREE = 26
STIRLING_FROM = 10
STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156)


def sqrt(x: Value) -> Value:
    return x.intrinsic("sqrt")


def with_sign_of(size: Value, x: Value) -> Value:
    return size.intrinsic("copysign", x)


def clamped(x: Value, low: float, high: float) -> Value:
    return x.test("<", low).choose(low, x.test(">", high).choose(high, x))


def _is_negative(x: Value) -> Value:
    """Minus zero too."""
    return with_sign_of(x.like(1), x).test("<", 0)


@subroutine
def expm1(x: Value) -> Value:
    result = Local(moderate_expm1(clamped(x, -NEGLIGIBLE_EXPONENT, NEGLIGIBLE_EXPONENT)))
    is_large = x.test(">", NEGLIGIBLE_EXPONENT)
    with x.code.when(is_large.any(), likely=False):
        result.set_where(is_large, exp(x))
    return result.get()


def exprel(x: Value) -> Value:
    return x.test("==", 0).choose(1, x.test("==", math.inf).choose(x, expm1(x) / x))


@subroutine
def log1p(x: Value) -> Value:
    """The logarithm of the rounded sum, corrected to first order for what rounding lost."""
    rounded = x + 1
    is_ordinary = rounded.test(">", 0) & rounded.test("<", math.inf)
    return log(rounded) + is_ordinary.choose((x - (rounded - 1)) / rounded, 0)


def _log_to_base(x: Value, base: float) -> Value:
    """Whole at whole powers, which `floor` would otherwise show."""
    result = Local(log(x) / math.log(base))
    whole = result.get().intrinsic("rint")
    is_near = abs(result.get() - whole).test("<", 1e-12)
    with x.code.when(is_near.any(), likely=False):
        result.set_where(is_near & power(x.like(base), whole).test("==", x), whole)
    return result.get()


@subroutine
def log10(x: Value) -> Value:
    return _log_to_base(x, 10)


@subroutine
def log2(x: Value) -> Value:
    return _log_to_base(x, 2)


@subroutine
def cbrt(x: Value) -> Value:
    rough = with_sign_of(exp(log(abs(x)) / 3), x)
    polished = rough + (x / (rough * rough) - rough) / 3
    return polished.not_finite().choose(x, polished)


@subroutine
def hypot(a: Value, b: Value) -> Value:
    larger = abs(a).intrinsic("maximum", abs(b))
    ratio = (abs(a).intrinsic("minimum", abs(b)) / larger).intrinsic("minnum", 1)
    return larger * sqrt(ratio.times_plus(ratio, 1))


@subroutine
def atan2(y: Value, x: Value) -> Value:
    """The angle is a whole number of eighths of a turn, plus or minus one of at most a sixteenth."""
    is_steep = abs(y).test(">", abs(x))
    smaller = is_steep.choose(abs(x), abs(y))
    larger = is_steep.choose(abs(y), abs(x))
    ratio = larger.test("==", 0).choose(smaller, smaller.test("==", larger).choose(1, smaller / larger))
    is_far = ratio.test(">", math.sqrt(2) - 1)
    r = is_far.choose((ratio - 1) / (ratio + 1), ratio)
    rest = (r * r * r).times_plus(polynomial(r * r, [(-1) ** (n // 2) / n for n in range(3, 45, 2)]), r)
    eighths = is_far.choose(1, 0)
    for is_mirrored, whole in ((is_steep, 2), (_is_negative(x), 4)):
        eighths = is_mirrored.choose(whole - eighths, eighths)
        rest = is_mirrored.choose(-rest, rest)
    return with_sign_of(eighths.times_plus(math.pi / 4, eighths.times_plus(QUARTER_PI_REMAINDER, rest)), y)


def atan(x: Value) -> Value:
    return atan2(x, x.like(1))


def asin(x: Value) -> Value:
    return atan2(x, sqrt((1 - x) * (1 + x)))


def acos(x: Value) -> Value:
    return atan2(sqrt((1 - x) * (1 + x)), x)


def _or_half_exp(size: Value, moderate: Value) -> Value:
    """In two factors, since exp alone overflows sooner than its half."""
    result = Local(moderate)
    is_large = size.test(">", NEGLIGIBLE_EXPONENT)
    with size.code.when(is_large.any(), likely=False):
        root = exp(size * 0.5)
        result.set_where(is_large, root * 0.5 * root)
    return result.get()


@subroutine
def sinh(x: Value) -> Value:
    grown = moderate_expm1(clamped(abs(x), 0, NEGLIGIBLE_EXPONENT))
    return with_sign_of(_or_half_exp(abs(x), (grown + grown / (grown + 1)) * 0.5), x)


@subroutine
def cosh(x: Value) -> Value:
    grown = exp(x)
    return _or_half_exp(abs(x), (grown + 1 / grown) * 0.5)


def _log1p_or_log_of_double(x: Value, excess: Value) -> Value:
    is_huge = x.test(">", SQUARE_OVERFLOWS)
    return log1p(is_huge.choose(x, excess)) + is_huge.choose(math.log(2), 0)


@subroutine
def asinh(x: Value) -> Value:
    return with_sign_of(_log1p_or_log_of_double(abs(x), abs(x) + x * x / (sqrt(x * x + 1) + 1)), x)


@subroutine
def acosh(x: Value) -> Value:
    return x.test("<", 1).choose(math.nan, _log1p_or_log_of_double(x, (x - 1) + sqrt((x - 1) * (x + 1))))


@subroutine
def atanh(x: Value) -> Value:
    return with_sign_of(log1p(abs(x) * 2 / (1 - abs(x))) * 0.5, x)


@cache
def _erfcx_series() -> list[float]:
    """exp(x^2) erfc(x) (x + 1), in Chebyshev polynomials of (ERFC_SCALE - x) / (ERFC_SCALE + x)."""
    import numpy as np
    from scipy.fft import dct
    from scipy.special import erfcx

    def scaled(angle: Any) -> Any:
        x = ERFC_SCALE * np.tan(angle / 2) ** 2
        return erfcx(x) * (x + 1)

    samples = 4096  # So many that their rounding averages out.
    series = dct(scaled((np.arange(samples) + 0.5) * np.pi / samples))[: ERFC_DEGREE + 1] / samples
    return [series[0] / 2, *series[1:]]


def erfcx(x: Value) -> Value:
    """For finite x >= 0, by Clenshaw's rule."""
    y = (ERFC_SCALE - x) / (ERFC_SCALE + x)
    first, *rest = _erfcx_series()
    last = before_last = x.like(0)
    for coefficient in reversed(rest):
        last, before_last = (y * 2).times_plus(last, coefficient - before_last), last
    return (y.times_plus(last, -before_last) + first) / (x + 1)


def _far_erfc(x: Value) -> Value:
    """For x >= 0. The square is split in two, since exp would magnify its rounding."""
    x = clamped(x, 0, 28)
    square = x * x
    return exp(-square) * (1 - x.intrinsic("fma", x, -square)) * erfcx(x)


def _near_erf(x: Value) -> Value:
    """For x within 1 of zero."""
    series = [(-1) ** n * 2 / math.sqrt(math.pi) / (math.factorial(n) * (2 * n + 1)) for n in range(19)]
    return x * horner(x * x, series)


@subroutine
def erf(x: Value) -> Value:
    return abs(x).test("<", 1).choose(_near_erf(x), with_sign_of(1 - _far_erfc(abs(x)), x))


@subroutine
def erfc(x: Value) -> Value:
    far = _far_erfc(abs(x))
    return abs(x).test("<", 0.5).choose(1 - _near_erf(x), x.test("<", 0).choose(2 - far, far))


@subroutine
def normal_cdf(z: Value) -> Value:
    """With the square split in two, as for erfc."""
    size = clamped(abs(z), 0, 40)
    square = size * size
    tail = exp(square * -0.5) * (0.5 - size.intrinsic("fma", size, -square) * 0.25) * erfcx(size * math.sqrt(0.5))
    return z.test("<", 0).choose(tail, 1 - tail)


@subroutine
def log_normal_cdf(z: Value) -> Value:
    """Right in both tails."""
    log_tail = log(erfcx(abs(z) * math.sqrt(0.5)) * 0.5) - z * z * 0.5
    return z.test("<", 0).choose(log_tail, log1p(-exp(log_tail)))


@subroutine
def log_gamma(x: Value) -> Value:
    """For x > 0, to about 1e-14 absolutely where it is small: Stirling's series, after stepping up."""
    is_small = x.test("<", STIRLING_FROM)
    product = x
    for k in range(1, STIRLING_FROM):
        product = product * (x + k)
    x = is_small.choose(x + STIRLING_FROM, x)
    stirling = (x - 0.5) * log(x) - x + math.log(2 * math.pi) / 2 + horner(1 / (x * x), STIRLING_SERIES) / x
    return stirling - log(is_small.choose(product, 1))


def sign(x: Value) -> Value:
    return x.test(">", 0).choose(x.like(1), x.test("<", 0).choose(x.like(-1), x))


def heaviside(x: Value, at_zero: Value) -> Value:
    return x.test(">", 0).choose(x.like(1), x.test("<", 0).choose(x.like(0), x.test("==", 0).choose(at_zero, x)))


@subroutine
def mod(a: Value, b: Value) -> Value:
    """With the sign of b, as in Python. A fused product makes the remainder exact while the quotient is whole."""
    quotient = (a / b).intrinsic("trunc")
    rest = Local((-quotient).intrinsic("fma", b, a))
    is_huge = ~(abs(quotient).test("<", 2.0**52) & abs(b).test("<", math.inf))
    with a.code.when(is_huge.any(), likely=False):
        rest.set_where(is_huge, a % b)
    is_opposite = rest.get().test("!=", 0) & (rest.get().test("<", 0) ^ b.test("<", 0))
    return is_opposite.choose(rest.get() + b, rest.get())
