"""The arrays that the loop works on. numba takes them as named tuples."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Slots = NDArray[np.int32]
Integers = NDArray[np.int64]
KILLED_SAMPLES = 4


class Kind(IntEnum):
    """The selection rules."""

    NONE = 0
    NORMALISED = 1
    NON_INTERACTING = 2
    BINNED = 3


class Resampler(IntEnum):
    SYSTEMATIC = 0
    FLOOR = 1
    MULTINOMIAL = 2
    RESIDUAL = 3


class Clock(IntEnum):
    """Positions in `Population.clock`."""

    STOP = 0  # The next of the stops.
    STEP = 1
    MODEL_STEPS = 2
    CROSSINGS = 3
    FAILED_TILE = 4


class Status(IntEnum):
    PAUSED = 0
    FINISHED = 1
    BLOWN_UP = 2
    UNMEASURABLE = 3
    OVERPOPULATED = 4


class Kernels(NamedTuple):
    """Addresses of machine code."""

    advance: int
    measure: int
    copy: int
    perturb: int
    exp_each: int
    log_each: int
    exp_of_sum: int
    uniforms: int
    systematic: int
    childless: int
    cloned: int
    normal_quantile: int


class Rule(NamedTuple):
    """The settings of a run. Arrays have a row for each stop."""

    kind: int
    resampler: int
    particles: int
    max_particles: int
    lanes: int
    ess_threshold: float  # 2 means always.
    perturbs_clones: bool
    perturbs_all: bool
    stratifies: bool
    banks: bool  # The event is that an extreme passes a bound...
    stays: bool  # ...or that it does not.
    bins: int
    flat_share: float
    safeguard_share: float
    safeguard_ceiling: float
    safeguard_log_weight: float
    stops: Integers  # Steps since the start of the spin-up.
    coefficients: Floats
    score_range: Floats  # Low and high.
    profiles: Floats  # The potential over that range.
    levels: Floats  # The thresholds as outcomes, ascending.


class Population(NamedTuple):
    """By slot. A survivor keeps its slot, so only extra copies move."""

    context: Integers
    clock: Integers
    offset: Floats  # One number: the mean potential at time 0.
    log_weight: Floats
    family: Slots
    banked: Floats  # The outcome up to which the particle's weight has been banked.
    score: Floats
    outcome: Floats
    safeguard: Floats
    guide: Floats


class Workspace(NamedTuple):
    expected: Floats
    spare: Floats
    uniforms: Floats
    children: Slots
    order: Slots
    cell: Slots
    sources: Slots
    targets: Slots
    cell_totals: Floats


class History(NamedTuple):
    """The particles at stop k, before its selection, lie at starts[k] and up."""

    starts: Integers
    counts: Integers
    killed: Integers
    killed_slots: Slots
    parent: Slots
    values: NDArray[np.float32]
    trace: NDArray[np.float32]  # Features, then log weight and outcome. No rows unless this is a pilot.
    crossings: Floats  # Rows of high, log weight, family and low.
