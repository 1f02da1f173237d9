"""The kind of model that is a Python object. Its states lie in tiles too, where expressions can be read off them."""

import contextlib
import pickle
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import cloudpickle
import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.kernels.layout import SUCCESS, Context
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node
from raretail_engine.errors import JobFailedError, refusal
from raretail_engine.models.kind import Blueprint, Links, ModelKind, StatesMaker, Traits
from raretail_engine.models.named import as_numbers, without_schemes
from raretail_engine.models.outcomes import Outcomes
from raretail_engine.models.plugins import InstalledModel, PythonModel, cause_of
from raretail_engine.models.stepper import (
    PERTURBING,
    Stepper,
    Stretch,
    Stretched,
    generator_at,
    has_been_used,
    stretched,
)
from raretail_engine.models.tiles import Compiled, TiledStates
from raretail_engine.simulators.spreading.batches import Batch, pool_for_python
from raretail_engine.simulators.spreading.site import Site
from raretail_engine.spec.model import Model

WORKING_BYTES = 24  # Three float64 copies of each number are alive while a step is taken.
RNG_UNUSED = (
    "The model's advance() never used rng, and `deterministic` is not set. If it is deterministic, set "
    "deterministic = True, so that clones get noise. If it has a generator of its own, take the numbers from rng "
    "instead: a seed of its own gives every step and run the same numbers, and a wrong answer."
)
NOT_AUTONOMOUS = (
    "The model's advance() depends on the time, or has random numbers of its own. Splitting for a passage time needs "
    'dynamics that stay the same: keep a season\'s phase in the state, or use method = "brute_force".'
)
# At which a step is taken again, to see whether time matters.
LATER_STEPS = (1, 37, 1009, 30_011, 10**6, 3 * 10**7 + 1, 10**9)
ROUNDED_STEP = 1e-6  # Of a step's change. t1 - t0 is not quite the same at other times.


class PythonStates(TiledStates):
    """Advances particles one dt at a time, with a generator addressed by run, step and batch."""

    def __init__(self, compiled: Compiled, links: Links, model: PythonModel) -> None:
        super().__init__(compiled, links)
        self.model = model
        self.blueprint = compiled.blueprint
        self.outcomes = Outcomes.of(compiled.blueprint)
        self.is_rng_used = bool(getattr(model, "deterministic", False))
        self.is_known_autonomous = False

    @property
    def stepper(self) -> Stepper:
        limits = self.links.context.view(np.float64)[[Context.DECIDED, Context.FOLLOWED]].tolist()
        return Stepper(self.model, self.outcomes, self.blueprint.precision, *limits)

    @property
    def key(self) -> tuple[int, int]:
        return int(self.links.context[Context.SEED]), int(self.links.context[Context.RUN])

    def _states(self, slots: NDArray[np.intp]) -> NDArray[Any]:
        return np.ascontiguousarray(self.read(slots)[1:].T)

    def start(self, first: int, last: int) -> int:
        count = last - first
        states = self.stepper.ask("initial", 0, (count, self.model.dimension), count, generator_at(self.key, 0))
        rows = self.stepper.rows(states, 0)
        self.so_far[first:last] = self.outcomes.at_the_start(rows)
        self.write(np.arange(first, last), rows)
        return SUCCESS

    def _carry_out(self, stretches: list[Stretch]) -> dict[int, Stretched]:
        site = Site.load() if len(stretches) > 1 else None
        if site is None or (site.executor, site.slots) == ("local", 1):
            return dict(enumerate(map(stretched, stretches)))
        with contextlib.closing(Batch(pool_for_python(site), stretched)) as batch:
            for stretch in stretches:
                batch.submit(stretch.batch, stretch)
            done = dict(iter(batch))
        self.cpu_seconds_elsewhere += sum(each.cpu_seconds for each in done.values())
        return done

    def advance(self, first: int, last: int, first_step: int, last_step: int) -> int:
        size = getattr(self.model, "batch", None) or last - first
        batches = [np.arange(start, min(start + size, last)) for start in range(first, last, size)]
        stretches = [
            Stretch(self.stepper, self._states(slots), self.so_far[slots], range(first_step, last_step), self.key, k)
            for k, slots in enumerate(batches)
        ]
        for k, done in self._carry_out(stretches).items():
            self.write(batches[k], done.rows)
            self.so_far[batches[k]] = done.so_far
            self.is_rng_used = self.is_rng_used or done.is_rng_used
        return SUCCESS

    def perturb(self, first: int, last: int, step: int) -> int:
        if not hasattr(self.model, "perturb") or first == last:
            return super().perturb(first, last, step)
        slots = self.links.targets[first:last].astype(np.intp)
        states = self._states(slots)
        generator = generator_at(self.key, step, PERTURBING, int(slots[0]))
        step = int(self.links.clock[slots[0]]) + self.blueprint.spin_up_steps if self.blueprint.walks else step
        perturbed = self.stepper.ask("perturb", step, states.shape, states, self.blueprint.clone_noise, generator)
        self.write(slots, self.stepper.rows(perturbed, step))
        return SUCCESS

    def _check_autonomy(self, states: NDArray[Any], step: int, tick: int) -> None:
        def advanced(step: int) -> NDArray[Any]:
            return self.stepper.stepped(states.copy(), step, generator_at(self.key, tick))

        now = advanced(step)
        tolerance = ROUNDED_STEP * np.abs(now - states).max()
        if any(np.abs(advanced(step + later) - now).max() > tolerance for later in LATER_STEPS):
            raise JobFailedError(NOT_AUTONOMOUS)
        self.is_known_autonomous = True

    def walk(self, first: int, last: int, tick: int) -> int:
        """`advance` takes one time for all, so those that are ahead wait for the others."""
        stepper = self.stepper
        active = self.links.active
        (busy,) = np.nonzero(active[first:last])
        is_behind = self.links.clock[busy] == self.links.clock[busy].min()
        slots = busy[is_behind]
        step = int(self.links.clock[slots[0]]) + self.blueprint.spin_up_steps
        states = self._states(slots)
        if self.blueprint.must_be_autonomous and not self.is_known_autonomous:
            self._check_autonomy(states, step, tick)
        is_averaged = self.blueprint.over == "mean"
        before = stepper.observable(states, step) if is_averaged else 0
        generator = generator_at(self.key, tick + 1)
        states = stepper.stepped(states, step, generator)
        self.is_rng_used = self.is_rng_used or has_been_used(generator)
        self.write(slots, stepper.rows(states, step + 1))
        if is_averaged:  # The kernel, whose own step changes nothing, will take the new state for the old one too.
            self.so_far[slots] += (before - stepper.observable(states, step)) * (0.5 / self.blueprint.steps)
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


def _check_batch(model: PythonModel) -> None:
    if (batch := getattr(model, "batch", None)) is None:
        return
    if not isinstance(batch, Integral) or batch < 1:
        raise refusal("model", "`batch` is the number of particles that one process takes at a time, 1 or more")
    try:
        cloudpickle.dumps(model)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError) as error:
        raise refusal("model", f"one with `batch` is sent to other processes, which fails: {cause_of(error)}") from None


def from_python(given: Model, model: PythonModel) -> PythonKind:
    """Expressions see the state as the ring `x`, and what `observe` gave as `observed`."""
    without_schemes(given, "a Python model")
    for method in ("initial", "advance", "observe"):
        if not callable(getattr(model, method, None)):
            raise refusal("model", f"a Python model needs a method named {method}")
    if not isinstance(getattr(model, "dimension", None), Integral) or model.dimension < 1:
        raise refusal("model", "a Python model needs `dimension`, the number of variables in its state")
    _check_batch(model)
    state = {
        "x": {"size": int(model.dimension), "initial": 0, "step": "x"},
        "observed": {"initial": 0, "step": "observed"},
    }
    numbers = model.numbers if isinstance(model, InstalledModel) else as_numbers(given.parameters)
    equations = given.model_copy(update={"state": Model.model_validate({"state": state}).state, "parameters": numbers})
    return PythonKind(
        given=given, equations=equations, observable="observed", dt=getattr(model, "dt", None), model=model
    )
