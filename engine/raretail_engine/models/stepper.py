"""Steps a Python model's particles. A `Stepper` can be sent to another process, with a batch of them."""

import time
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.errors import JobFailedError
from raretail_engine.models.outcomes import Floats, Outcomes
from raretail_engine.models.plugins import PythonModel, cause_of

COMPLEX = "States and observables are real: keep real and imaginary parts as two columns, as z.view(float) does."
# In a generator's counter. Splitting has the stream 1, and the batches after the first have those from 3.
PERTURBING = 2


def generator_at(key: tuple[int, int], draw: int, stream: int = 0, slot: int = 0) -> np.random.Generator:
    counter = np.array([0, slot, stream, draw], dtype=np.uint64)
    return np.random.Generator(np.random.Philox(key=np.array(key, np.uint64), counter=counter))


def has_been_used(generator: np.random.Generator) -> bool:
    return bool(generator.bit_generator.state["state"]["counter"][0])


@dataclass(frozen=True)
class Stepper:
    """An extreme has passed every threshold beyond `decided`, and is not followed beyond `followed`."""

    model: PythonModel
    outcomes: Outcomes
    precision: str
    decided: float
    followed: float

    def ask(self, name: str, step: int, shape: tuple[int, ...], *args: Any, excused: Any = False) -> NDArray[Any]:
        """The particles that are `excused` need not be finite."""
        place = f"The model's {name}() at t = {self.outcomes.time(step):.6g}"
        try:
            dtype = np.float64 if name == "observe" else self.precision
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

    def rows(self, states: NDArray[Any], step: int) -> NDArray[Any]:
        """Variables lie in order of name: `observed`, and then `x`."""
        rows = np.empty((1 + states.shape[1], len(states)))
        rows[0] = self.ask("observe", step, (len(states),), states)
        rows[1:] = states.T
        return rows

    def observable(self, states: NDArray[Any], step: int) -> Any:
        return self.outcomes.value(self.rows(states, step), step)

    def stepped(self, states: NDArray[Any], step: int, generator: Any, excused: Any = False) -> NDArray[Any]:
        times = self.outcomes.time(step), self.outcomes.time(step + 1)
        return self.ask("advance", step, states.shape, states, *times, generator, excused=excused)

    def is_beyond(self, values: Floats, limit: float) -> NDArray[np.bool_]:
        is_beyond: NDArray[np.bool_] = values < limit if self.outcomes.over == "min" else values > limit
        return is_beyond

    def hold_runaways(
        self, states: NDArray[Any], saved: NDArray[Any], is_decided: NDArray[np.bool_], step: int
    ) -> None:
        """A path whose extreme has passed every threshold may go on to diverge. Such a step is not taken."""
        moved = np.where(np.isfinite(states[is_decided]).all(axis=1, keepdims=True), states[is_decided], saved)
        is_too_far = self.is_beyond(self.observable(moved, step), self.followed)
        states[is_decided] = np.where(is_too_far[:, None], saved, moved)


@dataclass(frozen=True)
class Stretch:
    """Some steps of some particles. `key` is the job's seed and the run, and `batch` says which particles."""

    stepper: Stepper
    states: NDArray[Any]
    so_far: Floats
    steps: range
    key: tuple[int, int]
    batch: int = 0


class Stretched(NamedTuple):
    rows: NDArray[Any]
    so_far: Floats
    is_rng_used: bool
    cpu_seconds: float


def stretched(stretch: Stretch) -> Stretched:
    began = time.thread_time()
    stepper = stretch.stepper
    outcomes = stepper.outcomes
    states = np.array(stretch.states, order="C")
    so_far = stretch.so_far.copy()
    is_rng_used = False
    before = stepper.observable(states, stretch.steps.start) if outcomes.over == "mean" else 0
    for step in stretch.steps:
        is_decided = (step >= outcomes.spin_up_steps) & stepper.is_beyond(so_far, stepper.decided)
        saved = states[is_decided]
        generator = generator_at(stretch.key, step + 1, stretch.batch and PERTURBING + stretch.batch)
        states = stepper.stepped(states, step, generator, is_decided)
        is_rng_used = is_rng_used or has_been_used(generator)
        if len(saved):
            stepper.hold_runaways(states, saved, is_decided, step + 1)
        if outcomes.over != "final":
            now = stepper.observable(states, step + 1)
            outcomes.add(so_far, before, now, step)
            before = now
    return Stretched(stepper.rows(states, stretch.steps.stop), so_far, is_rng_used, time.thread_time() - began)
