"""Vector code that notices a path's events and applies them: see `schemes/events.py`.

A step in which nothing is near costs one test. No lane's result depends on what the others do.
"""

from collections.abc import Callable
from contextlib import ExitStack, nullcontext
from typing import Any

from raretail_engine.equations.kernels.draws import Draws
from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import JumpFault, Purpose, most_turns
from raretail_engine.equations.schemes.events import PENDING, Assignments, Lookout
from raretail_engine.equations.tree import Node
from raretail_engine.equations.vectors.values import F64, Local, Memory, Value

OnFault = Callable[[Value, Value], None]  # It gets each lane's fault, and its time.


class Eventer:
    """For one path. Steps are of the length that is being written, and each is the one that has just been taken."""

    def __init__(self, kernel: ModelKernel, state: Memory, notes: Memory, draws: Draws, on_fault: OnFault) -> None:
        assert kernel.shape.events
        self.kernel = kernel
        self.steps = kernel.shape.events
        self.state = state
        self.notes = notes
        self.draws = draws
        self.on_fault = on_fault
        self.zero = kernel.constant(0, F64, kernel.lanes)
        self.cancel(self.zero.test("==", 0))
        self.has_a_time: Value | None = None  # Whether this step does, where that is known.

    def _evaluation(self, step: Value) -> Evaluation:
        self.kernel.draws["noted"] = self.notes
        return Evaluation(self.kernel, self.state, self.kernel.time(step))

    def assign(self, assignments: Assignments, step: Value, unroll: bool = False) -> None:
        """At the time when this step begins."""
        evaluation = self._evaluation(step).prepare(*(value for _, value in assignments))
        for target, node in assignments:
            for site, (value,) in evaluation.sites(target.rows, node, unroll=unroll):
                (self.notes if target.op == "noted" else self.state)[site + target.index] = value

    def cancel(self, lanes: Value) -> None:
        for row in self.kernel.each(self.steps.cleared_rows, self.steps.cleared_rows <= 8):
            self.notes[row] = lanes.choose(0, self.notes[row])

    def foresee(self, step: Value) -> None:
        """For a step of many pieces, so that those need not each look at the times."""
        first, last = (self._evaluation(each).value(self.steps.times_so_far) for each in (step, step + 1))
        self.has_a_time = first.test("!=", last).any()

    def _if_needed(self, lookout: Lookout) -> Any:
        return (
            self.kernel.when(self.has_a_time, likely=False) if lookout.is_timed and self.has_a_time else nullcontext()
        )

    def remember(self, lookouts: tuple[Lookout, ...], step: Value) -> None:
        for lookout in lookouts:
            with self._if_needed(lookout):
                self.assign(lookout.before, step, unroll=True)

    def _holds_anywhere(self, tests: tuple[Node, ...], step: Value) -> Value:
        evaluation = self._evaluation(step).prepare(*tests)
        holds = Local(self.zero.test("!=", 0))
        for test in tests:
            for _, (value,) in evaluation.sites(test.rows, test, unroll=True):
                holds.set(holds.get() | value.test("!=", 0))
        return holds.get().any()

    def _draw(self, uniforms: Node, step: Value) -> None:
        """The first is the one that draws the observable's extreme, so the two agree at a common level."""
        for site in self.kernel.each(uniforms.rows, uniforms.rows == 1):
            self.notes[site + uniforms.index] = self.draws.get(
                "uniform", self._address(step), Purpose.BETWEEN_STEPS, site
            )

    def notice(self, lookouts: tuple[Lookout, ...], step: Value) -> None:
        kernel = self.kernel
        for lookout in lookouts:
            with self._if_needed(lookout), ExitStack() as within:
                for tests, assignments, uniforms in lookout.stages:
                    within.enter_context(kernel.when(self._holds_anywhere(tests, step + 1), likely=False))
                    if uniforms:
                        self._draw(uniforms, step)
                    self.assign(assignments, step + 1)

    def _address(self, step: Value) -> Value:
        """Both halves of a twin's step draw what the path does. The start is step -1."""
        return step.test("<", 0).choose(step, step / self.kernel.substeps)

    def _is_due(self) -> Value:
        return self.notes[PENDING.index].test(">", 0)

    def _change(self, assignments: Assignments, step: Value) -> None:
        self.remember(self.steps.at_a_change, step + 1)
        self.assign(assignments, step + 1)
        self.notice(self.steps.at_a_change, step)

    def _cascade(self, step: Value, phase: Value) -> None:
        """All that are due fire together, and then all that those have set off."""
        kernel = self.kernel
        for turn in kernel.while_any(self._is_due):
            self.draws.for_events(self._address(step), turn * 2 + phase, self.notes)
            self._change(self.steps.landing, step)
            with kernel.when(turn.test(">=", most_turns(kernel.dynamics)), likely=False):
                fault = self._is_due().choose(self.notes[PENDING.index] + (JumpFault.CASCADE - 1), 0)
                self.on_fault(fault, kernel.time(step + 1))
                self.cancel(self._is_due())

    def fire(self, step: Value, look: Callable[[Value, bool], None]) -> None:
        """`look` is called at each state that a path comes to rest in. It gets the lanes in which anything has fired,
        and whether that state is the one on the boundary."""
        kernel = self.kernel
        if not self.steps.landing:
            return
        has_fired = self._is_due()
        with kernel.when(has_fired.any(), likely=False):
            if self.steps.back:
                self.assign(self.steps.back, step + 1)
                look(has_fired, True)
            for phase in kernel.loop(0, 2 if self.steps.forth else 1):
                self._cascade(step, phase)
                look(has_fired, False)
                if self.steps.forth:
                    self._change(self.steps.forth, step)
