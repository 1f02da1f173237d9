"""The arrays that the compiled parts of splitting work on. numba takes them as named tuples."""

from enum import IntEnum
from typing import NamedTuple

from raretail_engine.samplers.particles.structures import Floats, Integers, Slots

NONE = -1
MAX_RUNGS = 64  # Of one path.
MAX_POINTS = 40
SAMPLES = 2  # That a pilot keeps of each stretch of path.
ENDLESS = 2.0**46  # Steps. A path that has paused for so long is cut, since its clock would lose its digits.
FIRST_TICK = 2**21  # Further from 0 than the longest delay.


class Ending(IntEnum):
    RUNNING = 0
    UNTIL = 1  # Or a cycle is back in the usual states.
    PASSED = 2  # The last threshold.
    DEADLINE = 3
    CUT = 4  # It took too many steps.


class Counter(IntEnum):
    """Positions in `Lanes.counters`."""

    TICK = 0
    MODEL_STEPS = 1
    QUEUED = 2
    TAKEN = 3  # From the queue.
    BUSY = 4
    RUNGS_USED = 5
    FREE_RUNG = 6
    CUTS = 7
    LONGEST = 8  # The ticks after which a stretch of path is cut.
    FAILED_SLOT = 9


class Extra(IntEnum):
    """What a rung holds after the state, counted from the end of its row."""

    SO_FAR = -4
    CLOCK = -3
    TICK = -2
    IS_LAST = -1  # Its path ends there.


class Rules(NamedTuple):
    walk: int  # Addresses of machine code.
    perturb: int  # May be 0.
    lanes: int
    max_model_steps: int
    sign: float
    goal: float  # The last level.
    is_first_passage: bool
    splits: bool
    is_burning_in: bool  # Then a path's one rung is where it ends.
    point_spacing: float  # 0: in proportion to the time so far. Infinity: no points.
    usual_score: float  # A cycle ends at a state that is within both of these.
    usual_distance: float
    timed_levels: Floats  # Ascending, and then infinity.
    histories: Integers  # For each delayed variable: its first row of history, its rows, and its slots.


class Lanes(NamedTuple):
    """By slot. The kernel writes those from `seen` to `features`."""

    context: Integers
    counters: Integers
    targets: Slots
    tiles: Floats
    so_far: Floats
    active: Floats
    seen: Floats
    clock: Floats
    score: Floats
    distance: Floats
    outcome: Floats
    stratum: Floats
    values: Floats
    features: Floats  # No rows unless this is a pilot.
    # A lane needs attention once it has gone beyond one of these:
    height: Floats
    next_level: Floats
    deadline: Floats
    next_point: Floats
    next_sample: Floats
    rung_stratum: Floats
    branched: Floats  # The clock at the path's branch...
    base: Floats  # ...and its score then, or when it came to its stratum.
    peak: Floats  # Of the observable, since the last sample.
    path: Integers
    age: Integers  # Ticks since the path's branch.
    rungs: Integers


class Paths(NamedTuple):
    """By path. Times are in steps."""

    height: Floats  # The score at its last rung.
    outcome: Floats
    clock: Floats
    deadline: Floats
    ending: Integers
    first_rung: Integers
    last_rung: Integers
    queue: Integers
    levels_passed: Integers
    passed_at: Floats  # By timed level; infinity until then.
    point_count: Integers
    points: Floats  # Rows of the clock and the tracked values.
    samples: Floats  # Rows of the features and the outcome that followed.
    records: Floats  # Those of a proposal, at the path's end.


class Rungs(NamedTuple):
    """The states at which a path's score rose to a new height in its stratum. Each path has a linked list of them."""

    rows: Floats
    score: Floats
    stratum: Floats
    next: Integers
