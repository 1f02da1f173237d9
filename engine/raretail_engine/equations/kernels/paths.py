"""A tile of paths inside a kernel: their steps and events, and the observable's running mean, sum or extreme."""

from raretail_engine.equations.functions import REDUCTIONS
from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.events import Eventer, OnFault
from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import Context
from raretail_engine.equations.kernels.lookups import in_history
from raretail_engine.equations.kernels.runge_kutta import take_step
from raretail_engine.equations.tree import DT, HORIZON, History, Node
from raretail_engine.equations.vectors.maths import log_of_normal
from raretail_engine.equations.vectors.values import F64, Local, Memory, Value


def is_beyond(kernel: ModelKernel, value: Value, entry: Context, or_equal: str = "") -> Value:
    """In the direction of the observable's extreme."""
    return value.test((">" if kernel.shape.over == "max" else "<") + or_equal, kernel.context_float(entry))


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
        self.before_the_step = Local(zero)  # The extreme until then.
        self.notes = kernel.reserve(kernel.shape.note_rows, F64)
        self.events: Eventer | None = None

    def watch_for_events(self, draws: Draws, on_fault: OnFault) -> None:
        """Before the path starts or moves."""
        if self.kernel.shape.events:
            self.events = Eventer(self.kernel, self.state, self.notes, draws, on_fault)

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
        if (events := self.events) and events.steps.at_the_start:
            events.assign(events.steps.at_the_start, zero)
            self.fire_events(zero - 1, is_observed=False)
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

    def _look_after_events(self, step: Value, has_fired: Value) -> None:
        so_far = self.so_far.get()
        self.look(step + 1)
        if self.is_extreme:
            self.extend(self.so_far, step, self.observed.get())
            self.so_far.set_where(~has_fired, so_far)

    def _look_on_the_boundary(self, step: Value, has_fired: Value) -> None:
        """An observable that has been moved back never went as far as the step took it."""
        if self.is_extreme:
            has_moved = self.value(self.kernel.shape.observable, step + 1).test("!=", self.observed.get())
            self.so_far.set_where(has_fired & has_moved, self.before_the_step.get())

    def fire_events(self, step: Value, is_observed: bool = True) -> None:
        """At the end of this step or piece. A map's and the start's come before anything is observed."""

        def come_to_rest(has_fired: Value, has_gone_back: bool) -> None:
            for history in self.kernel.dynamics.histories:
                self._remember(history, step + 1)
            if is_observed and has_gone_back:
                self._look_on_the_boundary(step, has_fired)
            if is_observed and self.kernel.shape.over not in ("final", "sum"):
                self._look_after_events(step, has_fired)

        if self.events:
            self.events.fire(step, come_to_rest)

    def end_flow(self, step: Value) -> None:
        """Where there are jumps, events wait for the one that ends the piece."""
        if self.events and not (self.kernel.dynamics.jumps or self.events.steps.is_discrete):
            self.fire_events(step)

    def move(self, step: Value) -> None:
        if events := self.events:
            self.before_the_step.set(self.so_far.get())
            events.remember(events.steps.on_the_way or events.steps.at_a_change, step)
        if self.kernel.dynamics.flows:
            with self.kernel.fusing():
                take_step(self.kernel, self.buffers, step)
        for history in self.kernel.dynamics.histories:
            self._remember(history, step + 1)
        if events:
            events.notice(events.steps.on_the_way, step)
            if events.steps.is_discrete:
                self.fire_events(step, is_observed=False)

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
