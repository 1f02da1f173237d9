"""One step of a map, or of an explicit Runge-Kutta scheme with the noise held fixed."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import NamedTuple

from raretail_engine.equations.functions import REDUCTIONS
from raretail_engine.equations.kernels.expressions import UNROLLED_TERMS, Evaluation, ModelKernel
from raretail_engine.equations.tree import DT, Dynamics, Node
from raretail_engine.equations.vectors.values import Index, Memory, Value

ROWS_IN_REGISTERS = 6


class Stage(NamedTuple):
    """In fractions of dt: when the slope is taken, its share of the step, and how far it leads the next stage."""

    time: float
    share: float
    lead: float | None


STAGES = {
    "map": [Stage(0, 1, None)],
    "euler": [Stage(0, 1, None)],
    "heun": [Stage(0, 1 / 2, 1), Stage(1, 1 / 2, None)],
    "rk4": [Stage(0, 1 / 6, 1 / 2), Stage(1 / 2, 1 / 3, 1 / 2), Stage(1 / 2, 1 / 3, 1), Stage(1, 1 / 6, None)],
}


def _times_dt(kernel: ModelKernel, fraction: float) -> Value:
    with kernel.once_for_each_dt():
        return (kernel.run_constant(DT) * fraction).to(kernel.real)


def _slope(kernel: ModelKernel, change: Value, *noise: Value) -> Value:
    if not noise:
        return change
    with kernel.once_for_each_dt():
        dt = kernel.run_constant(DT)
        per_root_dt = dt.test(">", 0).choose(1 / dt.intrinsic("sqrt"), 0).to(kernel.real)  # An idle lane's piece is 0.
    return noise[0].times_plus(per_root_dt, change)


def _added(kernel: ModelKernel, stage: Stage, slope: Value, total: Value) -> Value:
    return slope if kernel.dynamics.scheme == "map" else slope.times_plus(_times_dt(kernel, stage.share), total)


def _stage_by_stage(kernel: ModelKernel, buffers: list[Memory], step: Value) -> None:
    dynamics = kernel.dynamics
    stages = STAGES[kernel.dynamics.scheme]
    state, total, *ahead = buffers
    source = state
    for number, stage in enumerate(stages):
        evaluation = Evaluation(kernel, source, kernel.time(step, stage.time), kernel.real, particle=state)
        evaluation.prepare(*dynamics.step_roots)
        source = ahead[number % 2]
        for equation in dynamics.equations:
            for site, parts in evaluation.sites(equation.rows, *equation.parts, unroll=True):
                row = site + equation.row
                slope = _slope(kernel, *parts)
                start = (total if number else state)[row]
                if stage.lead:
                    source[row] = slope.times_plus(_times_dt(kernel, stage.lead), state[row] if number else start)
                (state if number and not stage.lead else total)[row] = _added(kernel, stage, slope, start)
        kernel.fence()
    if len(stages) == 1:
        kernel.copy_rows(total, state)


@dataclass(frozen=True)
class _OnDemand:
    """Rows that are computed when they are first read."""

    compute: Callable[[Index], Value]

    def __getitem__(self, row: Index) -> Value:
        return self.compute(row)


def _as_a_wavefront(kernel: ModelKernel, state: Memory, step: Value) -> None:
    """Finishes the rows in turn, computing each earlier stage only as far as that needs.

    A ring's stages then follow each other a few sites apart, and stay in registers.
    """
    dynamics = kernel.dynamics
    stages = STAGES[kernel.dynamics.scheme]
    places = [(equation, site) for equation in dynamics.equations for site in range(equation.rows)]

    @cache
    def point(number: int, row: int) -> Value:
        if number == 0:
            return state[row]
        return slope(number - 1, row).times_plus(_times_dt(kernel, stages[number - 1].lead or 0), point(0, row))

    @cache
    def evaluation(number: int) -> Evaluation:
        rows = _OnDemand(partial(point, number))
        time = kernel.time(step, stages[number].time)
        return Evaluation(kernel, rows, time, kernel.real, particle=state).prepare(*dynamics.step_roots)

    @cache
    def slope(number: int, row: int) -> Value:
        equation, site = places[row]
        result = _slope(kernel, *(evaluation(number).value(part, site) for part in equation.parts))
        totals[number, row] = _added(kernel, stages[number], result, total(number - 1, row))
        return result

    def total(number: int, row: int) -> Value:
        if number < 0:
            return point(0, row)
        slope(number, row)
        return totals[number, row]

    totals: dict[tuple[int, int], Value] = {}
    for row in range(dynamics.rows):
        state[row] = total(len(stages) - 1, row)
        if dynamics.rows > ROWS_IN_REGISTERS:
            kernel.fence()


def _fits_a_wavefront(dynamics: Dynamics) -> bool:
    """It needs straight-line code: no loop over sites, and few enough terms."""
    nodes = list(dynamics.nodes(*dynamics.step_roots))
    has_loops = any(
        node.op in (*REDUCTIONS, "@") or (node.op == "let" and dynamics.lets[node.index].size) for node in nodes
    )
    is_shallow = max(map(_depth, (*dynamics.step_roots, *dynamics.lets))) <= 30
    return not has_loops and is_shallow and sum(node.rows for node in nodes) + dynamics.rows <= UNROLLED_TERMS


def _depth(node: Node) -> int:
    """Stages on demand nest, so deep expressions would exhaust Python's stack."""
    return 1 + max(map(_depth, node.args), default=0)


def take_step(kernel: ModelKernel, buffers: list[Memory], step: Value) -> None:
    """Advances buffers[0]; the other three are room for the stages."""
    if _fits_a_wavefront(kernel.dynamics):
        _as_a_wavefront(kernel, buffers[0], step)
    else:
        _stage_by_stage(kernel, buffers, step)
