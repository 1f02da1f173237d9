"""The model seam. A kind of model is one module that subclasses `ModelKind` and `States`, and a line in `resolve.py`.

The rest of the engine sees a model only through these, and never asks which kind it is.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.kernels.layout import WALKING_LANES, Probes, Shape
from raretail_engine.equations.proposals import Proposal
from raretail_engine.equations.schemes.stepping import Stepping
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.model import Model
from raretail_engine.storage.records import Arrays


@dataclass(frozen=True)
class Traits:
    """What a model can tell admission and planning. The defaults are those of a black box."""

    state: dict[str, Node]  # The variables that the future depends on.
    is_deterministic: bool
    makes_draws: bool = False  # Even if they are multiplied by zero.
    is_discrete: bool = False  # Its equations are a chain, and approximate nothing.
    has_equations: bool = False  # The system's expressions are its dynamics.
    is_differentiable: bool = False  # A step is a function of the state and the draws alone, with a gradient.
    has_jumps: bool = False
    is_autonomous: bool = False  # Neither its dynamics nor the observable depend on time.
    has_alike_sites: bool = False  # No site of a ring has equations of its own.
    normal_noises: int = 0  # Normal draws in a step that the engine makes, and so can stratify.
    seconds_per_step: float | None = None  # Of one particle, good to a small factor.
    extra_bytes: int = 0  # For each number of the state, beside the number itself.
    is_thread_safe: bool = False
    takes_segments: bool = False  # It goes from one stop to the next in one piece, and keeps its states in a folder.


@dataclass(frozen=True)
class Blueprint:
    """What the states of a group's runs have in common."""

    system: System  # With the constants of the probes.
    stepping: Stepping
    is_continuous: bool
    observable: Node
    over: str
    precision: str
    probes: Probes
    shifts_draws: bool
    proposal: Proposal | None
    slots: int
    dt: float
    steps: int
    spin_up_steps: int
    stops: tuple[int, ...]  # Steps since the start of the spin-up.
    clone_noise: float
    walks: bool = False  # Its paths end at times of their own, so `walk` takes the place of `advance`.
    must_be_autonomous: bool = False

    def shape(self, vector_bytes: int) -> Shape:
        itemsize = np.dtype(self.precision).itemsize
        uniforms = self.system.dynamics.uniforms if self.shifts_draws else None
        watch = self.stepping.watch if self.is_continuous else None
        dynamics = replace(self.stepping.dynamics, recorded_rows=self.proposal.rows if self.proposal else 0)
        shape = Shape(dynamics, self.observable, self.over, itemsize, vector_bytes, watch)
        shape = replace(shape, most_lanes=WALKING_LANES) if self.walks else shape
        return replace(
            shape,
            shifted_uniforms=uniforms,
            proposal=self.proposal,
            until=self.stepping.until,
            events=self.stepping.events,
        )


class Links(NamedTuple):
    """The loop's arrays that states work with. `context` has the addresses of the rest: see `layout.Context`."""

    context: NDArray[np.int64]
    sources: NDArray[np.int32]
    targets: NDArray[np.int32]
    clock: NDArray[np.float64] = np.empty(0)
    active: NDArray[np.float64] = np.empty(0)


class Snapshot(NamedTuple):
    """Some particles, one in each column, with the draws that were last made for them."""

    states: NDArray[np.float64]
    normals: NDArray[np.float64]
    uniforms: NDArray[np.float64]
    rates: NDArray[np.float64] = np.empty((0, 1))
    jump_faults: NDArray[np.float64] = np.empty((0, 1))


class States(ABC):
    """The states of one run's particles, each in a slot. Steps count from the start of the spin-up.

    An operation covers the range from `first` up to `last`. It returns `SUCCESS`, or a slot at or just after which
    a value is not finite, or raises `JobFailedError`.
    """

    cpu_seconds_elsewhere = 0.0  # Spent by other processes, until the run takes it into its own count.

    @abstractmethod
    def start(self, first: int, last: int) -> int:
        """Draws the initial states of these slots."""

    @abstractmethod
    def advance(self, first: int, last: int, first_step: int, last_step: int) -> int:
        """Moves these slots on, and with them the observable's running mean or extreme."""

    @abstractmethod
    def observe(self, first: int, last: int, step: int) -> int:
        """Writes these slots' outcomes, scores and tracked values to where the context points."""

    @abstractmethod
    def copy(self, first: int, last: int) -> int:
        """Copies slot `sources[k]` to slot `targets[k]`, for k in the range."""

    @abstractmethod
    def perturb(self, first: int, last: int, step: int) -> int:
        """Adds the clone noise to slot `targets[k]`, for k in the range."""

    @abstractmethod
    def discard(self, first: int, last: int) -> int:
        """Frees what the killed particle in slot `targets[k]` holds, for k in the range. Copies follow."""

    @abstractmethod
    def arrays(self, count: int) -> Arrays:
        """Views of all that the first `count` slots hold. A checkpoint reads them, and writes them back."""

    @abstractmethod
    def snapshot(self, slot: int) -> Snapshot:
        """The particles that an operation meant, when it has just returned this slot."""

    def reopen(self, name: str) -> Arrays | None:
        """Where a model takes segments: the checkpoint that the run of this name has kept, if any."""
        return None

    def keep(self, checkpoint: Arrays, is_over: bool, is_pilot: bool) -> None:  # noqa: B027
        """Stores that checkpoint, and then frees what it does not need."""

    def lineages(self, count: int) -> Arrays:
        """Where the output of the first `count` slots, and of their ancestors, is to be found."""
        return {}

    @property
    def remarks(self) -> list[str]:
        """Warnings about the model, from what a run has seen of it."""
        return []

    @property
    def addresses(self) -> dict[str, int]:
        """Machine code for the loop to call in place of the operation of that name; 0 if there is nothing to do."""
        return {}


# Makes the states of one run, which may use this many threads.
StatesMaker = Callable[[Links, int], States]


@dataclass(frozen=True, kw_only=True)
class ModelKind(ABC):
    """A spec's model, resolved, with the defaults that come with it."""

    given: Model  # What the filled-in spec shows.
    equations: Model  # How expressions see the state.
    observable: str | None = None
    horizon: float | None = None
    dt: float | None = None  # Stands in for the spec's.
    longest_dt: float | None = None  # Or else any step up to this one will do.
    catalogue_name: str | None = None
    clone_noise: float | None = None  # A size that the model itself suggests.
    trajectories: int | None = None  # The budget of `auto`, for a model that is costly.
    folder: Path | None = None  # The job's own, for a model that takes segments.

    @abstractmethod
    def traits(self, system: System, observable: Node) -> Traits: ...

    def check(self, spec: JobSpec) -> None:  # noqa: B027
        """Refuses what this kind of model cannot do."""

    def observed(self, system: System, states: NDArray[np.float64]) -> NDArray[np.float64]:
        """All the rows that expressions see, from those of `Traits.state`. Each column is a particle."""
        return states

    @abstractmethod
    def prepare(self, blueprint: Blueprint) -> StatesMaker:
        """Does what a group's runs can share, such as compiling."""
