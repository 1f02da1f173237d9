"""Draws from a mixture of shifted laws, for `shift_table.py`."""

import operator
from functools import reduce

from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.expressions import ModelKernel
from raretail_engine.equations.kernels.layout import CHOSEN_PATTERNS, Context, Purpose
from raretail_engine.equations.kernels.proposals import ProposedDraws
from raretail_engine.equations.vectors.maths import normal_cdf
from raretail_engine.equations.vectors.values import F64, I64, Local, Memory, Value


class ShiftedDraws(Draws):
    """The model's uniforms lie right after its normals, and are normals too until they have been shifted."""

    def _chosen(self, row: int) -> Value:
        """Each particle's patterns, and then the scale of its initial draws."""
        return self.kernel.array(Context.CHOSEN, F64, self.kernel.lanes)[self.tile * (CHOSEN_PATTERNS + 1) + row]

    def _fill(
        self, normals: int, uniforms: int, step: Value, purposes: tuple[Purpose, Purpose]
    ) -> list[tuple[int, int]]:
        """Returns the ranges of the draws that can be shifted. A scheme's own uniforms are left as they are."""
        kernel = self.kernel
        shifted = min(uniforms, kernel.shape.shifted_uniforms or 0)
        self.fill("normal", normals, step, purposes[0])
        for row in kernel.loop(0, shifted):
            kernel.draws["uniform"][row] = self.get("normal", step, purposes[1], row)
        for row in kernel.loop(shifted, uniforms):
            kernel.draws["uniform"][row] = self.get("uniform", step, purposes[1], row)
        return [(0, normals), (kernel.dynamics.normals, kernel.dynamics.normals + shifted)]

    def _projections(self) -> Memory:
        kernel = self.kernel
        return kernel.array(Context.PROJECTIONS, F64, kernel.lanes) + self.tile * kernel.context(Context.PATTERNS)

    def _shift(self, moment: Value, uniforms: tuple[int, int]) -> None:
        kernel = self.kernel
        draws = kernel.draws["normal"]
        starts = kernel.array(Context.SHIFT_STARTS, I64)
        places = kernel.array(Context.SHIFT_PLACES, I64)
        values = kernel.array(Context.SHIFT_VALUES, F64)
        chosen = [self._chosen(row) for row in range(CHOSEN_PATTERNS)]
        for entry in kernel.loop(starts[moment], starts[moment + 1]):
            pattern = places[entry * 2].to(F64)
            draw = places[entry * 2 + 1]
            is_chosen = reduce(operator.or_, (own.test("==", pattern) for own in chosen))
            draws[draw] = is_chosen.choose(draws[draw] + values[entry], draws[draw])
        if self.slots is None:  # A replay needs no weights.
            projections = self._projections()
            for entry in kernel.loop(starts[moment], starts[moment + 1]):
                row = places[entry * 2]
                projections[row] = draws[places[entry * 2 + 1]].times_plus(values[entry], projections[row])
        for row in kernel.loop(*uniforms):
            draws[row] = normal_cdf(draws[row])

    def for_the_start(self) -> None:
        """The sum of the squares of these draws goes where the empty pattern's projection would."""
        kernel = self.kernel
        zero = kernel.integer(0)
        purposes = Purpose.INITIAL_NORMAL, Purpose.INITIAL_UNIFORM
        ranges = self._fill(kernel.dynamics.normals, kernel.dynamics.uniforms, zero, purposes)
        draws = kernel.draws["normal"]
        for first, last in ranges:
            for row in kernel.loop(first, last):
                draws[row] = draws[row] * self._chosen(CHOSEN_PATTERNS)
        self._shift(zero, (0, 0))
        squares = Local(kernel.constant(0, F64, kernel.lanes))
        for first, last in ranges:
            for row in kernel.loop(first, last):
                squares.set(draws[row].times_plus(draws[row], squares.get()))
        if self.slots is None:
            self._projections()[0] = squares.get()
        for row in kernel.loop(*ranges[1]):
            draws[row] = normal_cdf(draws[row])

    def for_a_step(self, step: Value, bridge: Local, bridge_end: Value) -> None:
        dynamics = self.kernel.dynamics
        purposes = Purpose.STEP_NORMAL, Purpose.STEP_UNIFORM
        ranges = self._fill(dynamics.step_draws("normal"), dynamics.step_draws("uniform"), step, purposes)
        self._shift(step + 1, ranges[1])


def draws_of(
    kernel: ModelKernel, tile: Value, particle: Memory, log_weight: Local, slots: Value | None = None
) -> Draws:
    if kernel.shape.proposal:
        return ProposedDraws(kernel, tile, particle, log_weight, slots)
    return (Draws if kernel.shape.shifted_uniforms is None else ShiftedDraws)(kernel, tile, slots)
