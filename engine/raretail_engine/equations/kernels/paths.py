"""A tile of paths inside a kernel: their draws, their steps, and the observable's running mean, sum or extreme."""

from raretail_engine.equations.functions import REDUCTIONS
from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import MAX_STRATIFIED_NOISES, Context, Purpose, rows_in_a_piece
from raretail_engine.equations.kernels.lookups import in_history
from raretail_engine.equations.kernels.runge_kutta import take_step
from raretail_engine.equations.tree import DT, HORIZON, History, Node
from raretail_engine.equations.vectors.maths import log_of_normal
from raretail_engine.equations.vectors.values import F64, Index, Local, Memory, Value


def is_beyond(kernel: ModelKernel, value: Value, entry: Context, or_equal: str = "") -> Value:
    """In the direction of the observable's extreme."""
    return value.test((">" if kernel.shape.over == "max" else "<") + or_equal, kernel.context_float(entry))


class Draws:
    """Fills the kernel's draws: those of a tile's own slots, or of `slots` where these are given."""

    def __init__(self, kernel: ModelKernel, tile: Value, slots: Value | None = None) -> None:
        self.kernel = kernel
        self.tile = tile
        self.slots = slots

    def get(self, kind: str, step: Value, purpose: Purpose, row: Index) -> Value:
        if piece := self.kernel.piece:
            row = piece.number * rows_in_a_piece(self.kernel.dynamics) + row
        if self.slots is None:
            return self.kernel.stream.across(kind, self.kernel.lanes, self.tile, step, purpose, row)
        return self.kernel.stream.gathered(kind, self.slots, step, purpose, row)

    def fill(self, kind: str, rows: int, step: Value, purpose: Purpose) -> None:
        kernel = self.kernel
        is_one_vector = kernel.lanes * 8 <= kernel.shape.vector_bytes
        pairs = rows // 2 if is_one_vector and self.slots is None and not kernel.piece else 0
        for pair in kernel.each(pairs, not pairs):
            drawn = kernel.stream.across_two_rows(
                kind, kernel.lanes, self.tile, step, purpose, kernel.integer(pair * 2)
            )
            kernel.draws[kind].viewed(2 * kernel.lanes)[pair] = drawn
        for row in kernel.each(rows - 2 * pairs, rows - 2 * pairs <= 1):
            kernel.draws[kind][row + 2 * pairs] = self.get(kind, step, purpose, row + 2 * pairs)

    def follow(self, path: "Path", step: Value) -> None:
        """For draws whose law depends on where the path is."""

    def for_the_start(self) -> None:
        zero = self.kernel.integer(0)
        self.fill("normal", self.kernel.dynamics.normals, zero, Purpose.INITIAL_NORMAL)
        self.fill("uniform", self.kernel.dynamics.uniforms, zero, Purpose.INITIAL_UNIFORM)

    def for_a_step(self, step: Value, bridge: Local, bridge_end: Value) -> None:
        noises = self.kernel.dynamics.step_draws("normal")
        self.fill("normal", noises, step, Purpose.STEP_NORMAL)
        self.fill("uniform", self.kernel.dynamics.step_draws("uniform"), step, Purpose.STEP_UNIFORM)
        if 0 < noises <= MAX_STRATIFIED_NOISES:
            self._stratify(bridge, (bridge_end - step).to(F64), noises)

    def _stratify(self, bridge: Local, steps_left: Value, noises: int) -> None:
        """Along one direction, makes the draws a Brownian bridge to the sum that the particle was dealt."""
        draws = self.kernel.draws["normal"]
        direction = self.kernel.array(Context.DIRECTION, F64)
        with self.kernel.when(steps_left.test(">", 0)):
            free = sum((draws[row] * direction[row] for row in range(1, noises)), draws[0] * direction[0])
            bridged = bridge.get() * (1 / steps_left) + free * ((steps_left - 1) / steps_left).intrinsic("sqrt")
            bridge.set(bridge.get() - bridged)
            for row in range(noises):
                draws[row] = draws[row] + (bridged - free) * direction[row]


def extreme_of_bridge(over: str, start: Value, end: Value, variance: Value, uniform: Value) -> Value:
    """Inverts P(max > m) = exp(-2 (m - start) (m - end) / variance)."""
    rise = end - start
    reach = (rise * rise - variance * log_of_normal(uniform) * 2).intrinsic("sqrt")
    return start + (rise + reach if over == "max" else rise - reach) * 0.5


class Path:
    """`buffers` are the state with its histories, and room for the three stages of a step."""

    def __init__(self, kernel: ModelKernel, buffers: list[Memory]) -> None:
        zero = kernel.constant(0, F64, kernel.lanes)
        self.kernel = kernel
        self.buffers = buffers
        self.state = buffers[0]
        self.is_extreme = kernel.shape.over in ("max", "min")
        self.so_far = Local(zero)
        # At the last look: the observable, and the variance of its noise over a step.
        self.observed = Local(zero)
        self.variance = Local(zero)

    def value(self, node: Node, step: Value) -> Value:
        return Evaluation(self.kernel, self.state, self.kernel.time(step)).prepare(node).value(node)

    def look(self, step: Value) -> None:
        shape = self.kernel.shape
        self.observed.set(self.value(shape.observable, step))
        if shape.watch:
            self.variance.set(self.value(shape.watch.variance, step))

    def start(self) -> None:
        """From the draws that have been made."""
        kernel = self.kernel
        equations = kernel.dynamics.equations
        zero = kernel.integer(0)
        evaluation = Evaluation(kernel, self.state, kernel.time(zero)).prepare(*(e.initial for e in equations))
        for equation in equations:
            for site, (value,) in evaluation.sites(equation.rows, equation.initial):
                self.state[site + equation.row] = value
        for history in kernel.dynamics.histories:
            for slot in kernel.loop(0, history.slots):
                self._remember(history, slot)
        self.look(zero)
        if self.is_extreme:
            self.so_far.set(self.observed.get())

    def _remember(self, history: History, step: Value) -> None:
        slot = in_history(self.kernel.dynamics, self.state, history.row, step)
        for site in self.kernel.each(history.rows, history.rows == 1):
            slot[site] = self.state[site + history.row]

    def state_is_not_finite(self) -> Value:
        """Zero times a number is zero, unless the number is infinite or NaN."""
        zeros = Local(self.kernel.constant(0, self.state.element, self.kernel.lanes))
        for row in self.kernel.rows():
            zeros.set(self.state[row].times_plus(0, zeros.get()))
        return zeros.get().not_finite()

    def move(self, step: Value) -> None:
        if self.kernel.dynamics.flows:
            with self.kernel.fusing():
                take_step(self.kernel, self.buffers, step)
        for history in self.kernel.dynamics.histories:
            self._remember(history, step + 1)

    def move_and_look(self, step: Value) -> tuple[Value, Value]:
        """Gives the observable before the step, and the variance of its noise during it."""
        before = self.observed.get()
        watch = self.kernel.shape.watch
        # Between jumps each piece has a length of its own, and the last look was for another.
        variance = self.value(watch.variance, step) if watch and self.kernel.piece else self.variance.get()
        self.move(step)
        self.look(step + 1)
        return before, (variance + self.variance.get()) * 0.5

    def has_begun(self, step: Value) -> Value:
        """Whether the step from `step` lies after the spin-up. Until then, a mean or an extreme starts afresh."""
        return self.kernel.steps_since_zero(step).test(">=", 0)

    def extend(self, extreme: Local, step: Value, reached: Value) -> None:
        further = REDUCTIONS[self.kernel.shape.over].combine(extreme.get(), reached)
        extreme.set(self.has_begun(step).choose(further, self.observed.get()))

    def look_after_a_jump(self, step: Value) -> None:
        if self.kernel.shape.over not in ("final", "sum"):
            self.look(step)
        if self.is_extreme:
            self.extend(self.so_far, step, self.observed.get())

    def end_step(self, step: Value) -> None:
        """After a whole step of the run, however many pieces or halves it was taken in."""
        if self.kernel.shape.over == "sum":
            first = step * self.kernel.substeps
            self.look(first + self.kernel.substeps)
            self.so_far.set(self.has_begun(first).choose(self.so_far.get() + self.observed.get(), 0))

    def take_step(self, step: Value, uniform: Value | None = None) -> None:
        """With the draws that have been made. `uniform` draws an extreme between the two ends."""
        kernel = self.kernel
        over = kernel.shape.over
        if over in ("final", "sum"):
            return self.move(step)
        before, variance = self.move_and_look(step)
        now = self.observed.get()
        if over != "mean":
            reached = now if uniform is None else extreme_of_bridge(over, before, now, variance, uniform)
            return self.extend(self.so_far, step, reached)
        half_share = kernel.run_constant(DT) / kernel.run_constant(HORIZON) * 0.5
        return self.so_far.set(self.has_begun(step).choose((before + now).times_plus(half_share, self.so_far.get()), 0))
