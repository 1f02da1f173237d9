"""Laws as increasing functions of one standard normal z, in vector lanes: each gives its quantile at Phi(z).

Both tails are worked out from their own end, so they are right as far out as z goes. No lane depends on another.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from raretail_engine.equations.vectors.maths import exp, horner, log, subroutine
from raretail_engine.equations.vectors.special import (
    clamped,
    erf,
    erfcx,
    log1p,
    log_gamma,
    log_normal_cdf,
    sqrt,
    with_sign_of,
)
from raretail_engine.equations.vectors.values import F64, Local, Value

# From these on, Cornish-Fisher expansions stand in for sums and iterations that would be long.
LARGE_MEAN = 500.0
LARGE_SHAPE = 1000.0
MOST_TERMS = 2000
MOST_ITERATIONS = 60
CONVERGED = 1e-14  # The change of a continued fraction...
SETTLED = 1e-6  # ...and Newton's step, whose successor would be its square.
LONGEST_STEP = 50.0
FAR_UPPER_TAIL = 4.0  # From this z on, a sum from zero is too near 1 to tell counts apart.
NORMAL_ITERATIONS = 6
NEGLIGIBLE = 1e-12  # Of a tail.


def _continued_fraction(wanted: Value, pair: Callable[[Value], tuple[Value, Value]]) -> Value:
    """1 / (1 + d1 / (1 + d2 / ...)) by Lentz's method, where pair(m) gives d(2m + 1) and d(2m + 2)."""
    one = wanted.code.constant(1, F64, wanted.lanes)
    value, upper, lower = Local(one), Local(one), Local(one * 0)
    is_open = Local(wanted)
    for turn in wanted.code.while_any(is_open.get):
        change = one * 0
        for term in pair(one * turn.to(F64)):
            lower.set(1 / term.times_plus(lower.get(), 1))
            upper.set(term / upper.get() + 1)
            value.set_where(is_open.get(), value.get() * upper.get() * lower.get())
            change = change + abs(upper.get() * lower.get() - 1)
        is_open.set(is_open.get() & change.test(">", CONVERGED) & turn.test("<", MOST_TERMS))
    return 1 / value.get()


class _Tail(NamedTuple):
    """At a point y: the log density, and the log of one tail, which is the upper where `is_upper`."""

    log_density: Value
    log_tail: Value
    is_upper: Value


def _solved(start: Value, wanted: Value, goal: Value, is_upper: Value, at: Callable[[Value, Value], _Tail]) -> Value:
    """Where the log of a tail is `goal`. The densities are log-concave, so Newton's method converges from any start."""
    point = Local(start)
    is_open = Local(wanted)
    for turn in start.code.while_any(is_open.get):
        found = at(point.get(), is_open.get())
        log_tail = (found.is_upper ^ is_upper).choose(log1p(-exp(found.log_tail)), found.log_tail)
        step = clamped((goal - log_tail) * exp(log_tail - found.log_density), -LONGEST_STEP, LONGEST_STEP)
        point.set_where(is_open.get(), point.get() + is_upper.choose(-step, step))
        is_open.set(is_open.get() & abs(step).test(">", SETTLED) & turn.test("<", MOST_ITERATIONS))
    return point.get()


def _is_positive(x: Value) -> Value:
    return x.test(">", 0) & x.test("<", math.inf)


@subroutine
def gamma(z: Value, shape: Value) -> Value:
    """With a scale of 1. The unknown is its logarithm."""
    log_norm = log_gamma(shape)
    root = sqrt(shape)

    def at(y: Value, wanted: Value) -> _Tail:
        x = exp(y)
        is_upper = x.test(">", shape + 2)

        def pair(m: Value) -> tuple[Value, Value]:
            k = shape + m * 2
            odd = is_upper.choose(m + 1 - shape, -(shape + m) * x) / is_upper.choose(x, k * (k + 1))
            even = is_upper.choose(m + 1, (m + 1) * x) / is_upper.choose(x, (k + 1) * (k + 2))
            return odd, even

        log_density = shape * y - x - log_norm
        share = _continued_fraction(wanted, pair) / is_upper.choose(x, shape)
        return _Tail(log_density, log_density + log(share), is_upper)

    # Wilson and Hilferty's cube, or a bound from the density near zero.
    by_cube = log(shape) + log(1 - 1 / (shape * 9) + z / (root * 3)) * 3
    near_zero = (log_normal_cdf(z) + log_norm + log(shape)) / shape
    is_small = _is_positive(shape) & shape.test("<", LARGE_SHAPE)
    solved = _solved(by_cube.intrinsic("maxnum", near_zero), is_small, log_normal_cdf(-abs(z)), z.test(">", 0), at)
    terms = [
        horner(z, [-1 / 3, 0, 1 / 3]),
        horner(z, [0, -7 / 36, 0, 1 / 36]),
        horner(z, [16 / 810, 0, -7 / 810, 0, -3 / 810]),
        horner(z, [0, -433 / 38880, 0, 256 / 38880, 0, 9 / 38880]),
    ]
    expanded = shape + z * root + _in_inverse_powers(terms, root)
    return is_small.choose(exp(solved), _is_positive(shape).choose(expanded, math.nan))


def _in_inverse_powers(terms: list[Value], x: Value) -> Value:
    total = terms[-1]
    for term in reversed(terms[:-1]):
        total = total / x + term
    return total


def _beta_fraction(wanted: Value, a: Value, b: Value, x: Value) -> Value:
    """The lower tail of a beta law at x, over its density in the logit of x."""

    def pair(m: Value) -> tuple[Value, Value]:
        k = a + m * 2
        return -(a + m) * (a + b + m) * x / (k * (k + 1)), (m + 1) * (b - m - 1) * x / ((k + 1) * (k + 2))

    return _continued_fraction(wanted, pair) / a


def _log_of_logistic(y: Value) -> Value:
    return y.intrinsic("minnum", 0) - log1p(exp(-abs(y)))


@subroutine
def beta(z: Value, a: Value, b: Value) -> Value:
    """The unknown is its logit."""
    log_beta = log_gamma(a) + log_gamma(b) - log_gamma(a + b)

    def at(y: Value, wanted: Value) -> _Tail:
        log_x, log_rest = _log_of_logistic(y), _log_of_logistic(-y)
        is_upper = exp(log_x).test(">", (a + 1) / (a + b + 2))
        nearer = exp(is_upper.choose(log_rest, log_x))
        share = _beta_fraction(wanted, is_upper.choose(b, a), is_upper.choose(a, b), nearer)
        log_density = a * log_x + b * log_rest - log_beta
        return _Tail(log_density, log_density + log(share), is_upper)

    is_valid = _is_positive(a) & _is_positive(b)
    start = log(a / b) + z * sqrt(1 / a + 1 / b)
    solved = _solved(start, is_valid, log_normal_cdf(-abs(z)), z.test(">", 0), at)
    return is_valid.choose(exp(_log_of_logistic(solved)), math.nan)


@subroutine
def truncated(z: Value, low: Value, high: Value) -> Value:
    """A standard normal between the bounds. Either tail is a sum of two positive terms, so nothing cancels."""

    def log_tail(z: Value, low: Value, high: Value) -> Value:
        first, second = log_normal_cdf(low) + log_normal_cdf(-z), log_normal_cdf(high) + log_normal_cdf(z)
        return first.intrinsic("maxnum", second) + log1p(exp(-abs(first - second)))

    below, above = log_tail(z, low, high), log_tail(-z, -high, -low)
    goal = below.intrinsic("minnum", above)
    size = Local(sqrt(goal * -2))
    for _ in z.code.loop(0, NORMAL_ITERATIONS):  # Newton's method, which from this start never overshoots.
        per_slope = erfcx(abs(size.get()) * math.sqrt(0.5)) * math.sqrt(math.pi / 2)
        size.set(size.get() - (goal - log_normal_cdf(-size.get())) * per_slope)
    return low.test("<", high).choose(below.test("<", above).choose(-size.get(), size.get()), math.nan)


@subroutine
def student_t(z: Value, freedom: Value) -> Value:
    """The unknown is the logarithm of its size, over the root of the degrees of freedom."""
    half = freedom * 0.5
    log_beta = log_gamma(half) + math.lgamma(0.5) - log_gamma(half + 0.5)

    def at(y: Value, wanted: Value) -> _Tail:
        softened = log1p(exp(abs(y) * -2))
        log_near = y.test("<", 0).choose(y * 2, 0) - softened  # Of t^2 / (freedom + t^2)...
        log_far = y.test("<", 0).choose(0, y * -2) - softened  # ...and of what that leaves of 1.
        is_upper = exp(log_far).test("<", (half + 1) / (half + 2.5))
        a, b = is_upper.choose(half, 0.5), is_upper.choose(0.5, half)
        x = exp(is_upper.choose(log_far, log_near))
        log_factor = half * log_far + log_near * 0.5 - log_beta
        return _Tail(log_factor + math.log(2), log_factor + log(_beta_fraction(wanted, a, b, x)), is_upper)

    size = abs(z)
    is_upper = size.test(">", 1)
    goal = is_upper.choose(log_normal_cdf(-size) + math.log(2), log(erf(size * math.sqrt(0.5))))
    is_small = _is_positive(freedom) & freedom.test("<", LARGE_SHAPE)
    start = log(size / sqrt(freedom)) + size * size / (freedom * 4)
    solved = _solved(start, is_small & size.test(">", 0), goal, is_upper, at)
    terms = [
        z,
        horner(z, [0, 1 / 4, 0, 1 / 4]),
        horner(z, [0, 3 / 96, 0, 16 / 96, 0, 5 / 96]),
        horner(z, [0, -15 / 384, 0, 17 / 384, 0, 19 / 384, 0, 3 / 384]),
    ]
    expanded = _is_positive(freedom).choose(_in_inverse_powers(terms, freedom), math.nan)
    return is_small.choose(with_sign_of(exp(solved) * sqrt(freedom), z), expanded)


def _summed_count(z: Value, mean: Value, p: Value, wanted: Value) -> Value:
    """Adds up the probabilities from zero. In the far upper tail it goes on past the count, and adds back down."""
    code = z.code
    is_far = z.test(">", FAR_UPPER_TAIL)
    goal = exp(log_normal_cdf(is_far.choose(-z, z)))
    per_failure = 1 / (1 - p)
    count = Local(z.like(0))
    chance = Local(exp(mean * p.test(">", 0).choose(log1p(-p) / p, -1)))
    total = Local(chance.get())

    def goes_up() -> Value:
        matters = count.get().test("<", mean) | chance.get().test(">", goal * NEGLIGIBLE)
        has_more = (mean - count.get() * p).test(">", p * 0.5) & matters
        return wanted & has_more & (is_far | total.get().test("<", goal))

    for turn in code.while_any(goes_up):
        moves = goes_up()
        chance.set_where(moves, chance.get() * ((mean - count.get() * p) * per_failure * (1 / (turn + 1).to(F64))))
        count.set_where(moves, count.get() + 1)
        total.set(total.get() + moves.choose(chance.get(), 0))

    def goes_down() -> Value:
        return wanted & is_far & total.get().test("<=", goal) & count.get().test(">", 0)

    total.set(chance.get())
    for _ in code.while_any(goes_down):
        moves = goes_down()
        chance.set_where(moves, chance.get() * count.get() / ((mean - (count.get() - 1) * p) * per_failure))
        count.set_where(moves, count.get() - 1)
        total.set_where(moves, total.get() + chance.get())
    return count.get()


@subroutine
def _count(z: Value, mean: Value, p: Value) -> Value:
    """The successes of trials whose chance p is at most a half. With p = 0 they are Poisson's."""
    pq = p * (1 - p)
    spread = sqrt(mean * (1 - p))
    skew, kurtosis, fifth = 1 - p * 2, 1 - pq * 6, (1 - p * 2) * (1 - pq * 12)
    terms = [
        skew * horner(z, [-1 / 6, 0, 1 / 6]),
        kurtosis * horner(z, [0, -1 / 8, 0, 1 / 24]) + skew * skew * horner(z, [0, 5 / 36, 0, -1 / 18]) - z / 24,
        fifth * horner(z, [1 / 40, 0, -1 / 20, 0, 1 / 120])
        - skew * kurtosis * horner(z, [1 / 12, 0, -5 / 24, 0, 1 / 24])
        + skew * skew * skew * horner(z, [17 / 324, 0, -53 / 324, 0, 1 / 27]),
    ]
    expanded = (mean + z * spread + _in_inverse_powers(terms, spread) + 0.5).intrinsic("floor")
    is_small = mean.test(">=", 0) & mean.test("<", LARGE_MEAN)
    return is_small.choose(_summed_count(z, mean, p, is_small), expanded.intrinsic("maximum", 0))


def poisson(z: Value, mean: Value) -> Value:
    return _count(z, mean, z.like(0))


def binomial(z: Value, trials: Value, p: Value) -> Value:
    is_valid = p.test(">=", 0) & p.test("<=", 1) & trials.test(">=", 0) & trials.test("==", trials.intrinsic("floor"))
    counts_failures = p.test(">", 0.5)
    rarer = is_valid.choose(counts_failures.choose(1 - p, p), 0)
    count = _count(counts_failures.choose(-z, z), trials * rarer, rarer).intrinsic("minimum", trials)
    return is_valid.choose(counts_failures.choose(trials - count, count), math.nan)
