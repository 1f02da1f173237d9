"""Why a run stopped short, in words: the equation, the cause, and what can help."""

import numpy as np

from raretail_engine.equations.diagnosis import Cause, Diagnosis, diagnose
from raretail_engine.equations.interpreter import Array, Dual, Interpreter
from raretail_engine.equations.kernels.layout import SUCCESS
from raretail_engine.equations.schemes.choice import EXPLICIT_LIMIT
from raretail_engine.equations.schemes.domains import bounds_of
from raretail_engine.equations.schemes.stability import rates_at
from raretail_engine.equations.schemes.start import initial_state
from raretail_engine.equations.tree import Node
from raretail_engine.models.kind import Snapshot
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.particles.jump_failures import jump_failure
from raretail_engine.samplers.particles.memory import RunMemory
from raretail_engine.samplers.particles.structures import Clock, Status

OUTWARD = 1e-6  # The cosine between a state and its drift, from which the equations themselves carry it away.
RUNAWAY = 1e6  # Times the size of the initial state, or of 1.
_CAUSES = {
    Cause.ROOT: "takes the root of a negative number, {:.3g}",
    Cause.POWER: "raises {:.3g} to a power that it has none of",
    Cause.LOG: "takes the log of {:.3g}",
    Cause.ZERO_OVER_ZERO: "is 0/0",
    Cause.DIVISION: "divides {:.3g} by zero",
    Cause.DOMAIN: "takes {name} of {:.3g}",
    Cause.LAW: "asks for a random draw with {given}, which its law does not allow",
    Cause.DELAY: "has a delay of {:.6g}, which is not between 0 and the longest, {given}",
    Cause.OVERFLOW: "overflows",
}
_REMEDIES = {
    Cause.ROOT: "Guard the root, as in sqrt(maximum(x, 0)).",
    Cause.POWER: "Guard its base, as in maximum(x, 0)^p.",
    Cause.LOG: "Keep its argument above zero, with maximum or where.",
    Cause.ZERO_OVER_ZERO: "Give its limit there, as in where(abs(x) < 1e-6, 1, x/(1 - exp(-x))).",
    Cause.DOMAIN: "Keep its argument within the function's domain, with clip.",
    Cause.LAW: "A mean count, spread or scale cannot be negative, a chance is from 0 to 1, and trials are whole.",
    Cause.DELAY: "Raise the third argument of lag, or keep the delay within it, with clip.",
    Cause.DIVISION: "Keep the divisor away from zero, with maximum or where.",
}


class _Scene:
    """The particles near a failure, at the last step where all was finite."""

    def __init__(self, problem: Problem, snapshot: Snapshot, step: int) -> None:
        self.problem = problem
        self.system = problem.system
        self.snapshot = snapshot
        self.time = (step - problem.spin_up_steps) * problem.dt
        self.largest = float(np.finfo(problem.spec.precision).max)

    def _interpreter(self, states: Array, time: float) -> Interpreter:
        inputs: dict[str, Dual] = {
            "state": (states, None),
            "normal": (self.snapshot.normals, None),
            "uniform": (self.snapshot.uniforms, None),
            "t": (np.full((1, 1), time), None),
        }
        return Interpreter(self.system.dynamics.lets, self.system.constants, inputs)

    def _stacked(self, nodes: list[Node | None]) -> Array:
        evaluate = self._interpreter(self.snapshot.states, self.time)
        stacked = np.zeros_like(self.snapshot.states)
        for equation, node in zip(self.system.dynamics.equations, nodes, strict=True):
            stacked[equation.row : equation.row + equation.rows] = evaluate(node)[0] if node else 0
        return stacked

    @property
    def changes(self) -> Array:
        return self._stacked([equation.change for equation in self.system.dynamics.equations])

    def _one_step_on(self) -> Array:
        """By Euler's scheme, which the trial points of the others are near."""
        if not self.problem.is_differential:
            return self.changes
        noises = self._stacked([equation.noise for equation in self.system.dynamics.equations])
        moved: Array = self.snapshot.states + self.changes * self.problem.dt + noises * np.sqrt(self.problem.dt)
        return moved

    def fault(self, fields: dict[str, Node], a_step_on: bool = False) -> Diagnosis | None:
        states = self._one_step_on() if a_step_on else self.snapshot.states
        evaluate = self._interpreter(states, self.time + self.problem.dt * a_step_on)
        return diagnose(self.system, fields, evaluate, self.largest)

    def fields(self, *, initial: bool) -> dict[str, Node]:
        own = {field: node for field, node in self.system.fields.items() if not field.startswith("model.let.")}
        return {field: node for field, node in own.items() if field.endswith(".initial") == initial}

    def furthest(self) -> tuple[int, int]:
        """The row and the particle of the largest number."""
        row, point = np.unravel_index(np.abs(self.snapshot.states).argmax(), self.snapshot.states.shape)
        return int(row), int(point)

    def has_run_away(self) -> bool:
        start = np.abs(initial_state(self.system, -self.problem.spec.spin_up)).max()
        return bool(np.abs(self.snapshot.states).max() > RUNAWAY * max(start, 1.0))

    def step_is_too_long(self) -> bool:
        """For the rates at the start, or at the most ordinary of the particles."""
        problem = self.problem
        if not problem.is_differential:
            return False
        scheme = self.system.dynamics.scheme
        if problem.timescales.unstable_rate(scheme, problem.dt) is not None:
            return True
        ordinary = self.snapshot.states[:, np.abs(self.snapshot.states).max(axis=0).argmin()]
        is_calm = np.abs(ordinary).max() < np.abs(self.snapshot.states).max() / RUNAWAY or not self.has_run_away()
        fastest = np.abs(rates_at(self.system, ordinary, self.time)).max()
        return bool(is_calm and scheme != "implicit" and fastest * problem.dt > EXPLICIT_LIMIT)

    def drift_is_outward(self) -> bool:
        """At the furthest state, drawn in until the drift there is finite."""
        state = self.snapshot.states[:, [self.furthest()[1]]]
        size = np.abs(state).max()
        for scale in (1.0, size**-0.5, size**-0.9):
            drawn_in = _Scene(self.problem, Snapshot(state * scale, *(d[:, :1] for d in self.snapshot[1:3])), 0)
            if np.isfinite(drift := drawn_in.changes).all():
                direction, pull = (x.ravel() / (np.abs(x).max() or 1.0) for x in (state, drift))
                return bool(direction @ pull > OUTWARD)
        return True


def _in_words(fault: Diagnosis) -> str:
    given = " and ".join(f"{argument:.6g}" for argument in fault.arguments[1:])
    return f"{fault.field} {_CAUSES[fault.cause].format(fault.arguments[0], name=fault.operation, given=given)}"


def _smaller_step(problem: Problem) -> str:
    if problem.is_continuous:
        return f"Steps down to {problem.dt:.6g} were tried; give a smaller dt."
    return f"Try a smaller dt than {problem.dt:.6g}."


def _of_a_domain(scene: _Scene, fault: Diagnosis, is_at_the_start: bool) -> str:
    problem = scene.problem
    if is_at_the_start:
        return f"{_in_words(fault)} at the initial state. {_REMEDIES[fault.cause]}"
    advice = [_REMEDIES[fault.cause]]
    start = initial_state(scene.system, -problem.spec.spin_up)
    keeps_bounds = scene.system.dynamics.scheme in ("weak2", "implicit")
    if any(bounds_of(scene.system, equation, start) for equation in scene.system.dynamics.equations):
        outward = "The drift carries the variable out of the root's domain."
        advice.insert(0, outward if keeps_bounds else 'scheme = "weak2" keeps square-root noise in its domain. Or:')
    if scene.step_is_too_long():
        advice.append(f"The step may also have overshot. {_smaller_step(problem)}")
    return " ".join([f"{_in_words(fault)}.", *advice])


def _of_an_overflow(scene: _Scene, fault: Diagnosis | None) -> str:
    problem = scene.problem
    name = scene.system.name_of(scene.furthest()[0])
    key = "drift" if problem.is_differential else "step"
    what = f"{fault.field if fault else f'model.state.{name.partition(chr(91))[0]}.{key}'} overflows"
    if problem.is_differential and (
        scene.step_is_too_long() or (scene.has_run_away() and not scene.drift_is_outward())
    ):
        return f"{what}, because the scheme is unstable at this step. {_smaller_step(problem)}"
    if problem.spec.precision == "float32" and not scene.has_run_away():
        return f'{what} in float32, which ends at 3e38. Use precision = "float64".'
    if not scene.has_run_away():
        return f"{what}. Check the equations."
    hint = "A path may do so once its maximum or minimum has passed every threshold, but not before."
    return f"{what}, because the equations themselves let {name} grow without bound. {hint}"


def _of_a_step(scene: _Scene, is_at_the_start: bool) -> str:
    equations = scene.fields(initial=False)
    later = equations if scene.problem.is_differential else {}
    fault = scene.fault(equations)
    is_at_the_start = is_at_the_start and fault is not None
    if not fault and not scene.system.dynamics.flows:
        return "a jump's change is not a finite number. Check the changes, and the arguments of their draws."
    fault = fault or scene.fault(later | {"the observable": scene.problem.observable}, a_step_on=True)
    if fault and fault.cause != Cause.OVERFLOW and not scene.has_run_away():
        return _of_a_domain(scene, fault, is_at_the_start)
    return _of_an_overflow(scene, fault)


def _failing_step(memory: RunMemory, slot: int, pause_step: int) -> int:
    """A tile that fails is left as it was, so single steps find the moment."""
    step = int(memory.now.clock[Clock.STEP])
    while memory.states.advance(slot, slot + 1, step, step + 1) == SUCCESS and step + 1 < pause_step:
        step += 1
    return step


def failed_start(problem: Problem, snapshot: Snapshot) -> str:
    if of_events := jump_failure(problem, snapshot, has_run_away=False):
        return of_events
    with np.errstate(all="ignore"):
        scene = _Scene(problem, snapshot, 0)
        fault = scene.fault(scene.fields(initial=True))
    if fault and fault.cause == Cause.OVERFLOW and problem.spec.precision == "float32":
        return f'An initial value is too large for float32, in {fault.field}. Use precision = "float64".'
    cause = f": {_in_words(fault)}" if fault else ""
    return f"An initial value is not a finite number{cause}. Check `initial` and the parameters."


def failure(memory: RunMemory, status: Status, pause_step: int) -> str:
    problem = memory.simulation.problem
    slot = int(memory.now.clock[Clock.FAILED_SLOT])
    is_blown_up = status == Status.BLOWN_UP
    step = _failing_step(memory, slot, pause_step) if is_blown_up else int(memory.now.clock[Clock.STEP])
    if status == Status.OVERPOPULATED:
        return (
            f"The population passed its cap of {memory.simulation.setup.max_particles:,} particles at "
            f"{_moment(problem, step)}. Lower the weight, raise method.max_particles, or use the genealogical method."
        )
    return failure_at(problem, memory.states.snapshot(slot), step, is_blown_up)


def _moment(problem: Problem, step: int) -> str:
    return f"t = {(step - problem.spin_up_steps) * problem.dt:.6g}"


def failure_at(problem: Problem, snapshot: Snapshot, step: int, is_blown_up: bool) -> str:
    """Of the step from these states, or else of observing them."""
    when = _moment(problem, step + is_blown_up)
    with np.errstate(all="ignore"):
        scene = _Scene(problem, snapshot, step)
        if is_blown_up and (of_jumps := jump_failure(problem, scene.snapshot, scene.has_run_away())):
            return of_jumps
        if is_blown_up:
            opening = "cannot start" if step == 0 and scene.fault(scene.fields(initial=False)) else f"blew up at {when}"
            return f"The model {opening}: {_of_a_step(scene, step == 0)}"
        scene.largest = float(np.finfo(float).max)
        fault = scene.fault({"the observable": problem.observable})
        if problem.traits.has_equations and scene.has_run_away() and not (fault and fault.cause != Cause.OVERFLOW):
            return f"The model blew up at {when}: {_of_an_overflow(scene, None)}"
        cause = _of_a_domain(scene, fault, step == 0) if fault and fault.cause != Cause.OVERFLOW else None
    return f"The observable or the score is not finite at {when}. " + (
        cause[0].upper() + cause[1:] if cause else "Check the score, and that neither overflows."
    )
