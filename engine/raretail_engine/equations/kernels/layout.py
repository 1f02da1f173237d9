"""What compiled kernels and their callers agree on.

Every kernel is `int64 f(context, a, b, c, d)`. The context is an array of int64 with the entries of `Context`.
States are stored as (tiles, rows, lanes): a tile holds one particle in each vector lane. A particle's slot is
its tile times the lanes, plus its lane.
"""

import ctypes
from dataclasses import dataclass
from enum import IntEnum

from raretail_engine.equations.proposals import Proposal
from raretail_engine.equations.schemes.events import EventSteps
from raretail_engine.equations.schemes.until import Until
from raretail_engine.equations.schemes.watching import Watch
from raretail_engine.equations.tree import Dynamics, Node

KERNEL = ctypes.CFUNCTYPE(ctypes.c_int64, *[ctypes.c_int64] * 5)
SUCCESS = -1  # Otherwise a kernel returns the first slot of the tile in which something is not finite.
PURPOSE_SHIFT = 28
PADDING = 64  # Arrays over particles are padded to a multiple of this, which every tile's width divides.
WALKING_LANES = 32  # Fewer, since they all wait for the longest path of each round.
CHILD_BITS = 32  # Systematic resampling counts children in fixed point.
CHILD = 2.0**CHILD_BITS
MAX_STRATIFIED_NOISES = 16
STATE_BUFFERS = 6
ROWS_THAT_FILL_A_CACHE = 2048
MAX_PIECES = 2**20
# From the rows of one turn of a cascade's draws to the next. It is odd, so that rows which wrap round meet no others.
TURN_STRIDE = 2**24 + 2**14 + 1
FEWEST_TURNS = 1000
FAULT_ROWS = 2  # A lane's `JumpFault`, and its time.
CHOSEN_PATTERNS = 4  # Of shifted draws, that one particle can have.


class Context(IntEnum):
    SEED = 0
    RUN = 1
    COUNT = 2  # Particles alive. Lanes beyond them hold anything.
    ORIGIN = 3  # The step at which t = 0: the length of the spin-up.
    BRIDGE_END = 4  # The step at which the stratified sum of the noise is used up; 0 without stratification.
    CONSTANTS = 5
    SCRATCH = 6
    STATE = 7
    SO_FAR = 8  # The observable's running mean, maximum or minimum.
    BRIDGE = 9  # What is left of the stratified sum.
    DIRECTION = 10
    SCORE = 11
    OUTCOME = 12  # The observable as if the horizon were now, negated for a lower tail.
    COEFFICIENTS = 13
    VALUES = 14  # Where this selection's tracked expressions go...
    TRACE = 15  # ...and a pilot's features, or 0.
    STRIDE = 16  # The distance from one expression to the next, in both.
    SOURCES = 17
    TARGETS = 18
    CLONE_NOISE = 19  # Its size for each row.
    SAFEGUARD = 20  # A second sum of the features, whose coefficients follow the score's.
    DECIDED = 21  # The bits of the float64 beyond which an extreme has passed every threshold...
    FOLLOWED = 22  # ...and of that beyond which a path is not followed.
    # For replays:
    STOPS = 23
    STOP_COUNT = 24
    LINEAGES = 25  # For each stop, the slot that each path came to it in.
    TWIN_CONSTANTS = 26
    GAPS = 27  # Where the errors of single steps go, or 0.
    # For shifted draws:
    CHOSEN = 28
    PROJECTIONS = 29
    PATTERNS = 30
    SHIFT_STARTS = 31
    SHIFT_PLACES = 32
    SHIFT_VALUES = 33
    # For shooting:
    GIVEN = 34
    GRADIENTS = 35
    SHARES = 36  # For each step, of the observable in the outcome; and then of the given costate.
    COSTATE = 37
    LEADING = 38  # Which of the score's sums is the largest.
    LOG_WEIGHT = 39
    # For walks:
    CLOCK = 40  # Each lane's own time, in steps.
    ACTIVE = 41
    SEEN = 42
    LOOKS = 43  # The bits of the float64 number of looks at the observable in a step.
    SKIPPED = 44  # The bits of the float64 number of whole steps that a tick may pass over, if no jump comes.
    # For proposals:
    BOOST = 45  # The bits of a float64.
    TILT = 46
    STRATUM = 47
    AGE = 48  # Each lane's ticks since its path branched...
    BRANCHED = 49  # ...and its clock then.
    PACE = 50  # The bits of the float64 share of the model's own time scale that a step is.


class Seen(IntEnum):
    """What a walk did with a lane."""

    IDLE = 0
    MOVED = 1
    ENDED = 2  # `until` holds.
    BROKEN = 3


class Purpose(IntEnum):
    """Part of a random number's address."""

    STEP_NORMAL = 0
    STEP_UNIFORM = 1
    INITIAL_NORMAL = 2
    INITIAL_UNIFORM = 3
    CLONE_NOISE = 4
    SELECTION = 5
    BETWEEN_STEPS = 6
    TWIN_NORMAL = 7
    TWIN_UNIFORM = 8
    JUMP = 9
    JUMP_NORMAL = 10
    JUMP_UNIFORM = 11
    EVENT_NORMAL = 12
    EVENT_UNIFORM = 13


class JumpFault(IntEnum):
    """Why a lane's jumps or events stopped."""

    RATE = 1
    CEILING = 2
    TOO_MANY = 3
    CASCADE = 4  # Plus the index of the event.


def rows_in_a_piece(dynamics: Dynamics) -> int:
    """Each piece of a step with jumps has its own rows of draws."""
    return max(dynamics.normals, dynamics.uniforms, 4)


def most_pieces(dynamics: Dynamics) -> int:
    return min(MAX_PIECES, 2**PURPOSE_SHIFT // rows_in_a_piece(dynamics) - 1)


def most_turns(dynamics: Dynamics) -> int:
    """Of a cascade of events, which may have to go round a ring."""
    return FEWEST_TURNS + 10 * max(equation.rows for equation in dynamics.equations)


@dataclass(frozen=True)
class Shape:
    """All that decides the machine code which moves a model's particles."""

    dynamics: Dynamics
    observable: Node
    over: str
    itemsize: int
    vector_bytes: int
    watch: Watch | None = None  # With one, an extreme counts what happens between steps.
    most_lanes: int = PADDING
    shifted_uniforms: int | None = None  # If the draws are shifted: how many uniforms are the model's own.
    proposal: Proposal | None = None
    until: Until | None = None
    events: EventSteps | None = None

    @property
    def lanes(self) -> int:
        """Small models take several vectors at once, because one chain of operations leaves the CPU waiting."""
        rows = self.dynamics.rows
        is_wider_for_draws = self.dynamics.is_random and rows < ROWS_THAT_FILL_A_CACHE
        vectors = 8 if rows <= 2 else 4 if rows <= 4 else 2 if rows <= 12 or is_wider_for_draws else 1
        return min(vectors * self.vector_bytes // self.itemsize, self.most_lanes)

    @property
    def let_rows(self) -> int:
        return sum(let.size or 0 for let in self.dynamics.lets)

    @property
    def jump_rows(self) -> int:
        return self.dynamics.jumps.rows if self.dynamics.jumps else 0

    @property
    def note_rows(self) -> int:
        return self.events.rows if self.events else 0

    @property
    def fault_rows(self) -> int:
        return FAULT_ROWS * bool(self.dynamics.jumps or self.dynamics.events)

    @property
    def scratch_rows(self) -> int:
        """In rows of float64: the lets; two sets of draws, jumps, notes and histories; the state and its copies."""
        dynamics = self.dynamics
        twice = dynamics.normals + dynamics.uniforms + self.jump_rows + dynamics.stored_rows - dynamics.rows
        return self.let_rows + 2 * (twice + self.note_rows) + STATE_BUFFERS * dynamics.rows + PADDING


@dataclass(frozen=True)
class Probes:
    """What is read off the particles at a selection: values to keep for paths, and the features of the score."""

    tracked: tuple[Node, ...]
    features: tuple[Node, ...]
    sign: float
    is_learned: bool = False
    alternatives: int = 0  # Further sums of the features. The score is the largest.
    is_inclusive: bool = False
