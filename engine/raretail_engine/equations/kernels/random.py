"""Addressed random numbers: Philox4x32-10 (Salmon et al., 2011) in vector lanes.

The key is the seed. The counter is (position, step, purpose and row, run), so no two runs share a block,
and a number depends on nothing but its address. One block serves two neighbouring lanes.
"""

import math
from dataclasses import dataclass

from raretail_engine.equations.kernels.layout import PURPOSE_SHIFT
from raretail_engine.equations.vectors.maths import MANTISSA, ONE_BITS, log_of_normal, small_sin_cos
from raretail_engine.equations.vectors.values import F64, I64, Index, Operand, Value

_MULTIPLIERS = (0xD2511F53, 0xCD9E8D57)
_KEY_STEPS = (0x9E3779B9, 0xBB67AE85)
_WORD = 0xFFFFFFFF


def philox(counter: list[Value], seed: Value) -> list[Value]:
    """Words are 32 bits in 64-bit lanes, where one instruction gives a whole product."""
    a, b, c, d = counter
    for turn in range(10):
        first = (a & _WORD) * _MULTIPLIERS[0]
        second = (c & _WORD) * _MULTIPLIERS[1]
        low_key = seed + turn * _KEY_STEPS[0]
        high_key = (seed >> 32) + turn * _KEY_STEPS[1]
        a = (second >> 32) ^ b ^ low_key
        b = second
        c = (first >> 32) ^ d ^ high_key
        d = first
    return [word & _WORD for word in (a, b, c, d)]


def _fraction(bits: Value) -> Value:
    """52 bits as a number in [1, 2)."""
    return (bits | ONE_BITS).bits_as(F64)


def _interleave(even: Value, odd: Value) -> Value:
    half = even.lanes or 1
    return even.shuffle(odd, [lane // 2 + half * (lane % 2) for lane in range(2 * half)])


def normal_pairs(a: Value, b: Value, c: Value, d: Value) -> Value:
    """Box-Muller. The radius takes 64 bits, so the tail is right out to 9.5 standard deviations."""
    uniform = (_fraction(b << 20) - (1 - 2.0**-33)).times_plus(2.0**-32, _fraction(a << 20) - 1)
    radius = (log_of_normal(uniform) * -2).intrinsic("fabs").intrinsic("sqrt")
    sine, cosine = small_sin_cos((_fraction((c << 20) | (d >> 12)) - 1.5) * (math.pi / 2))
    # The angle lies in one quadrant; one spare bit mirrors it in a diagonal, and another turns it half round.
    mirrored = (d & 1).test("!=", 0)
    radius = (radius.bits_as(I64) ^ ((d & 2) << 62)).bits_as(F64)
    return _interleave(radius * mirrored.choose(sine, cosine), radius * mirrored.choose(cosine, sine))


def uniform_pairs(a: Value, b: Value, c: Value, d: Value) -> Value:
    """Strictly between 0 and 1."""
    even, odd = (_fraction(((high << 32) | low) & MANTISSA) - (1 - 2.0**-53) for high, low in ((a, b), (c, d)))
    return _interleave(even, odd)


@dataclass(frozen=True)
class Stream:
    """The random numbers of one run."""

    seed: Value
    run: Value

    def words(self, lanes: int, position: Operand, step: Value, purpose: int, row: Operand) -> list[Value]:
        zero = self.seed.code.constant(0, I64, lanes // 2)
        return philox(
            [zero + position, zero + step, zero + row + (purpose << PURPOSE_SHIFT), zero + self.run], self.seed
        )

    def across(self, kind: str, lanes: int, vector: Value, step: Value, purpose: int, row: Index) -> Value:
        """Draws for positions vector * lanes and up."""
        pairs = self.seed.code.lane_numbers(lanes // 2) + vector * (lanes // 2)
        return (normal_pairs if kind == "normal" else uniform_pairs)(*self.words(lanes, pairs, step, purpose, row))

    def across_two_rows(self, kind: str, lanes: int, vector: Value, step: Value, purpose: int, row: Value) -> Value:
        """What `across` gives for this row and the next, side by side. One row alone would fill half a vector."""
        numbers = self.seed.code.lane_numbers(lanes)
        half = lanes // 2
        pairs = (numbers & (half - 1)) + vector * half
        words = self.words(2 * lanes, pairs, step, purpose, (numbers >> (half.bit_length() - 1)) + row)
        return (normal_pairs if kind == "normal" else uniform_pairs)(*words)

    def gathered(self, kind: str, positions: Value, step: Value, purpose: int, row: Index) -> Value:
        """The draws that `across` gives at these positions."""
        lanes = positions.lanes or 1
        words = self.words(2 * lanes, positions >> 1, step, purpose, row)
        pairs = (normal_pairs if kind == "normal" else uniform_pairs)(*words)
        even, odd = (pairs.shuffle(pairs, list(range(first, 2 * lanes, 2))) for first in (0, 1))
        return (positions & 1).test("!=", 0).choose(odd, even)

    def along(self, lanes: int, position: Value, step: Value, purpose: int, vector: Value) -> Value:
        """Normals for one position, in rows vector * lanes and up."""
        pairs = self.seed.code.lane_numbers(lanes // 2) + vector * (lanes // 2)
        return normal_pairs(*self.words(lanes, position, step, purpose, pairs))
