"""The kind of model that is a Python object. Its states lie in tiles too, where expressions can be read off them."""

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.interpreter import Dual, Interpreter
from raretail_engine.equations.kernels.layout import SUCCESS, Context
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node
from raretail_engine.errors import JobFailedError, refusal
from raretail_engine.models.kind import Blueprint, Links, ModelKind, StatesMaker, Traits
from raretail_engine.models.plugins import PythonModel, cause_of
from raretail_engine.models.tiles import Compiled, TiledStates
from raretail_engine.spec.model import Model

WORKING_BYTES = 24  # Three float64 copies of each number are alive while a step is taken.
COMPLEX = "States and observables are real: keep real and imaginary parts as two columns, as z.view(float) does."
RNG_UNUSED = (
    "The model's advance() never used rng, and `deterministic` is not set. If it is deterministic, set "
    "deterministic = True, so that clones get noise. If it has a generator of its own, take the numbers from rng "
    "instead: a seed of its own gives every step and run the same numbers, and a wrong answer."
)
NOT_AUTONOMOUS = (
    "The model's advance() depends on the time, or has random numbers of its own. Splitting for a passage time needs "
    'dynamics that stay the same: keep a season\'s phase in the state, or use method = "brute_force".'
)
LATER_STEPS = (
    1,
    37,
    1009,
    30_011,
    10**6,
    3 * 10**7 + 1,
    10**9,
)  # At which a step is taken again, to see whether time matters.
ROUNDED_STEP = 1e-6  # Of a step's change. t1 - t0 is not quite the same at other times.


def _has_been_used(generator: np.random.Generator) -> bool:
    return bool(generator.bit_generator.state["state"]["counter"][:3].any())


class PythonStates(TiledStates):
    """Starts and advances all particles at once, one dt at a time, with a generator addressed by run and step."""

    def __init__(self, compiled: Compiled, links: Links, model: PythonModel) -> None:
        super().__init__(compiled, links)
        self.model = model
        self.blueprint = compiled.blueprint
        self.is_rng_used = bool(getattr(model, "deterministic", False))
        self.is_known_autonomous = False
        variables = self.blueprint.system.variables
        self.observed_row = variables["observed"].index
        self.state_rows = slice(variables["x"].index, variables["x"].index + model.dimension)

    def _time(self, step: int) -> float:
        return (step - self.blueprint.spin_up_steps) * self.blueprint.dt

    def _generator(self, draw: int) -> np.random.Generator:
        key = self.links.context[[Context.SEED, Context.RUN]].astype(np.uint64)
        return np.random.Generator(np.random.Philox(key=key, counter=np.array([0, 0, 0, draw], dtype=np.uint64)))

    def _ask(self, name: str, step: int, shape: tuple[int, ...], *args: Any, excused: Any = False) -> NDArray[Any]:
        """The particles that are `excused` need not be finite."""
        place = f"The model's {name}() at t = {self._time(step):.6g}"
        try:
            dtype = np.float64 if name == "observe" else self.tiles.dtype
            returned = getattr(self.model, name)(*args)
            is_complex = np.iscomplexobj(returned)
            result = np.array(np.real(returned) if is_complex else returned, dtype=dtype, order="C")
        except (Exception, SystemExit) as error:
            raise JobFailedError(f"{place} raised {cause_of(error)}") from error
        if is_complex and np.any(np.imag(returned)):
            raise JobFailedError(f"{place} returned complex numbers. {COMPLEX}")
        if result.shape != shape:
            raise JobFailedError(f"{place} returned an array of shape {result.shape}; expected {shape}.")
        if (
            not np.isfinite(result).all()
            and not (np.isfinite(result).reshape(len(result), -1).all(axis=1) | excused).all()
        ):
            raise JobFailedError(f"{place} returned NaN or infinity. If the model blew up, try a smaller dt.")
        return result

    def _rows(self, states: NDArray[Any], step: int) -> NDArray[Any]:
        rows = np.empty((self.tiles.shape[1], len(states)))
        rows[self.observed_row] = self._ask("observe", step, (len(states),), states)
        rows[self.state_rows] = states.T
        return rows

    def _observable(self, states: NDArray[Any], step: int) -> Any:
        inputs: dict[str, Dual] = {
            "state": (self._rows(states, step), None),
            "t": (np.full((1, 1), self._time(step)), None),
        }
        interpreter = Interpreter(self.blueprint.system.dynamics.lets, self.compiled.constants, inputs)
        return interpreter(self.blueprint.observable)[0][0]

    def start(self, first: int, last: int) -> int:
        count = last - first
        states = self._ask("initial", 0, (count, self.model.dimension), count, self._generator(0))
        self.so_far[first:last] = self._observable(states, 0) if self.blueprint.over in ("max", "min") else 0
        tile, lane = np.divmod(np.arange(first, last), self.lanes)
        self.tiles[tile, :, lane] = self._rows(states, 0).T
        return SUCCESS

    def _is_beyond(self, values: NDArray[np.float64], entry: Context) -> NDArray[np.bool_]:
        limit = self.links.context.view(np.float64)[entry]
        is_beyond: NDArray[np.bool_] = values < limit if self.blueprint.over == "min" else values > limit
        return is_beyond

    def _hold_runaways(
        self, states: NDArray[Any], saved: NDArray[Any], is_decided: NDArray[np.bool_], step: int
    ) -> None:
        """A path whose extreme has passed every threshold may go on to diverge. Such a step is not taken."""
        moved = np.where(np.isfinite(states[is_decided]).all(axis=1, keepdims=True), states[is_decided], saved)
        is_too_far = self._is_beyond(self._observable(moved, step), Context.FOLLOWED)
        states[is_decided] = np.where(is_too_far[:, None], saved, moved)

    def advance(self, first: int, last: int, first_step: int, last_step: int) -> int:
        over = self.blueprint.over
        tile, lane = np.divmod(np.arange(first, last), self.lanes)
        states = np.ascontiguousarray(self.tiles[tile, self.state_rows, lane])
        so_far = self.so_far[first:last]
        before = self._observable(states, first_step) if over == "mean" else 0
        for step in range(first_step, last_step):
            times = self._time(step), self._time(step + 1)
            counts = step >= self.blueprint.spin_up_steps
            is_decided = counts & self._is_beyond(so_far, Context.DECIDED)
            saved = states[is_decided]
            generator = self._generator(step + 1)
            states = self._ask("advance", step, states.shape, states, *times, generator, excused=is_decided)
            self.is_rng_used = self.is_rng_used or _has_been_used(generator)
            if len(saved):
                self._hold_runaways(states, saved, is_decided, step + 1)
            if over == "final":
                continue
            now = self._observable(states, step + 1)
            if over == "mean":
                so_far += counts * (before + now) * (0.5 / self.blueprint.steps)
            elif over == "sum":
                so_far += counts * now
            else:
                so_far[:] = (np.maximum if over == "max" else np.minimum)(so_far, now) if counts else now
            before = now
        self.tiles[tile, :, lane] = self._rows(states, last_step).T
        return SUCCESS

    def _check_autonomy(self, states: NDArray[Any], step: int, tick: int) -> None:
        def advanced(step: int) -> NDArray[Any]:
            times = self._time(step), self._time(step + 1)
            return self._ask("advance", step, states.shape, states.copy(), *times, self._generator(tick))

        now = advanced(step)
        tolerance = ROUNDED_STEP * np.abs(now - states).max()
        if any(np.abs(advanced(step + later) - now).max() > tolerance for later in LATER_STEPS):
            raise JobFailedError(NOT_AUTONOMOUS)
        self.is_known_autonomous = True

    def walk(self, first: int, last: int, tick: int) -> int:
        """`advance` takes one time for all, so those that are ahead wait for the others."""
        active = self.links.active
        (busy,) = np.nonzero(active[first:last])
        is_behind = self.links.clock[busy] == self.links.clock[busy].min()
        slots = busy[is_behind]
        step = int(self.links.clock[slots[0]]) + self.blueprint.spin_up_steps
        tile, lane = np.divmod(slots, self.lanes)
        states = np.ascontiguousarray(self.tiles[tile, self.state_rows, lane])
        if self.blueprint.must_be_autonomous and not self.is_known_autonomous:
            self._check_autonomy(states, step, tick)
        is_averaged = self.blueprint.over == "mean"
        before = self._observable(states, step) if is_averaged else 0
        generator = self._generator(tick + 1)
        states = self._ask("advance", step, states.shape, states, self._time(step), self._time(step + 1), generator)
        self.is_rng_used = self.is_rng_used or _has_been_used(generator)
        self.tiles[tile, :, lane] = self._rows(states, step + 1).T
        if is_averaged:  # The kernel, whose own step changes nothing, will take the new state for the old one too.
            self.so_far[slots] += (before - self._observable(states, step)) * (0.5 / self.blueprint.steps)
        active[busy] = is_behind
        failed_slot = super().walk(first, last, tick)
        active[busy] = 1
        return failed_slot

    @property
    def remarks(self) -> list[str]:
        return [] if self.is_rng_used else [RNG_UNUSED]


@dataclass(frozen=True, kw_only=True)
class PythonKind(ModelKind):
    model: PythonModel

    def traits(self, system: System, observable: Node) -> Traits:
        return Traits(
            state={"x": system.variables["x"]},
            is_deterministic=bool(getattr(self.model, "deterministic", False)),
            extra_bytes=WORKING_BYTES,
        )

    def observed(self, system: System, states: NDArray[np.float64]) -> NDArray[np.float64]:
        """These states are made up, so a model may refuse them. Variables lie in order of name."""
        try:
            values = np.array(self.model.observe(np.ascontiguousarray(states.T)), float).reshape(states.shape[1])
        except Exception:
            values = np.full(states.shape[1], np.nan)
        return np.vstack([values, states])

    def prepare(self, blueprint: Blueprint) -> StatesMaker:
        compiled = Compiled(blueprint)
        return lambda links, threads: PythonStates(compiled, links, self.model)


def from_python(given: Model, model: PythonModel) -> PythonKind:
    """Expressions see the state as the ring `x`, and what `observe` gave as `observed`."""
    for key in ("scheme", "calculus"):
        if getattr(given, key):
            raise refusal(f"model.{key}", "a Python model takes its own steps")
    for method in ("initial", "advance", "observe"):
        if not callable(getattr(model, method, None)):
            raise refusal("model", f"a Python model needs a method named {method}")
    if not isinstance(getattr(model, "dimension", None), Integral) or model.dimension < 1:
        raise refusal("model", "a Python model needs `dimension`, the number of variables in its state")
    state = {
        "x": {"size": int(model.dimension), "initial": 0, "step": "x"},
        "observed": {"initial": 0, "step": "observed"},
    }
    equations = given.model_copy(update={"state": Model.model_validate({"state": state}).state})
    return PythonKind(
        given=given, equations=equations, observable="observed", dt=getattr(model, "dt", None), model=model
    )
