"""The arrays that the loop works on. numba takes them as named tuples."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Slots = NDArray[np.int32]
Integers = NDArray[np.int64]
KILLED_SAMPLES = 4


class Allocation(IntEnum):
    """How particles get their expected numbers of children."""

    NONE = 0
    NORMALISED = 1
    NON_INTERACTING = 2
    WEIGHTED_ENSEMBLE = 3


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
    FAILED_SLOT = 4


class Status(IntEnum):
    PAUSED = 0
    FINISHED = 1
    BLOWN_UP = 2
    UNOBSERVABLE = 3
    OVERPOPULATED = 4


class Kernels(NamedTuple):
    """Addresses of machine code; `calls.py` has their signatures. The first five are the model's."""

    advance: int
    observe: int
    copy: int
    perturb: int
    discard: int  # May be 0.
    numpy_rule: int  # May be 0.
    exp_each: int
    log_each: int
    exp_of_sum: int
    uniforms: int
    systematic: int
    childless: int
    cloned: int
    normal_quantile: int


class Setup(NamedTuple):
    """The settings of a run. Arrays have a row for each stop."""

    allocation: int
    resampler: int
    particles: int
    max_particles: int
    ess_threshold: float  # Above 1 means always.
    perturbs_clones: bool
    perturbs_all: bool
    stratifies: bool
    sorts: bool  # Systematic resampling goes in the order of the score.
    is_first_passage: bool
    is_survival: bool
    has_routes: bool
    has_strata: bool
    halfway_stop: int  # For a first passage, the one nearest to half the horizon, if any is; or else -1.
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
    start_potential: Floats  # One number: the mean potential at time 0.
    log_weight: Floats
    family: Slots
    last_extreme: Floats  # The outcome at the stop before, up to which crossings have been counted; or that halfway.
    score: Floats
    outcome: Floats
    safeguard: Floats
    bridge: Floats  # What is left of the stratified sum of the draws.
    stratum: Floats  # By the rarity of the path's boosts.
    leading: Floats  # The route whose score is the largest now, or that of the path's rarest jump...
    route: Slots  # ...and when the outcome last changed.


class Workspace(NamedTuple):
    """Good within one selection. Each array has one meaning, and a run pages in only those that it uses."""

    expected: Floats  # Children, by slot.
    log_expected: Floats
    ranked_expected: Floats  # The same, in the order of the score.
    potential: Floats
    zeros: Floats
    relative_weight: Floats  # To the heaviest in its bin, or of all.
    uniforms: Floats
    children: Slots
    ranked_children: Slots
    order: Slots  # The slots by rank of score.
    bucket: Slots  # Each slot's place in that sort...
    bucket_starts: Slots  # ...and where each bucket begins.
    bin: Slots
    cloned: Slots  # The slots with more than one child.
    sources: Slots
    targets: Slots
    bin_log_weight: Floats  # By bin: the heaviest particle's...
    bin_total: Floats  # ...the sum of relative weights...
    bin_factor: Floats  # ...and the children for each unit of that.


class History(NamedTuple):
    """The particles at stop k, before its selection, lie at starts[k] and up."""

    starts: Integers
    counts: Integers
    killed: Integers
    killed_slots: Slots
    parent: Slots
    values: Floats
    trace: Floats  # Features, then log weight and outcome. No rows unless this is a pilot.
    crossings: Floats  # Rows of high, log weight, family, low, place in this history, and route.
    bridges: Floats  # The stratified sum that each particle was dealt on its way there. Empty unless it is replayed.
