"""A job's plan: its groups of runs. A group's place in the list is part of its random numbers' address."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field

from raretail_engine.results.audit import Hazard, Outcome, unchecked_in_words
from raretail_engine.results.estimates import Curve, RouteShare
from raretail_engine.results.jobs import Tuning
from raretail_engine.results.rows import noise_bias_in_words, routes_in_words, still_running_in_words
from raretail_engine.spec.job import JobSpec
from raretail_engine.spec.method import SCOUTS_PER_TURN, FixedMethod, Listing, Splitting, Symmetric, selections_of
from raretail_engine.spec.timeline import Timeline, look_ahead_steps, stop_steps
from raretail_engine.storage.records import RunRecord

Role = Literal[
    "estimate",
    "pilot",
    "step_pilot",
    "listing",
    "unperturbed",
    "perturbed",
    "half_noise",
    "triple_noise",
    "half_step",
    "half_step_sample",
    "second_opinion",
    "coarse_step",
    "relaxation",
    "trap_search",
    "rare_cause",
    "check",  # For any guard whose runs nothing else reads.
    "discarded",
]
TwinKind = Literal["step", "rounding"]
MOST_TWIN_LEVELS = 4
ESTIMATING = "estimating"
SOLVED = "This was solved on a list of the likeliest states, and not sampled. Each interval gives bounds on the answer."
RETRIES = 4  # Each with a quarter of the step.


class TwinPolicy(NamedTuple):
    """Each of a group's first `replicas` replays one path for every `part` particles."""

    substeps: int
    part: int
    replicas: int

    def paths(self, particles: int) -> int:
        return min(particles // self.part, 256)


TWINS: dict[TwinKind, TwinPolicy] = {"step": TwinPolicy(2, 16, 96), "rounding": TwinPolicy(1, 32, 8)}


class Stored(BaseModel):
    """An alias is the field's name in stored plans."""

    model_config = ConfigDict(validate_by_name=True, serialize_by_alias=True)

    def changed(self, **fields: Any) -> Self:
        return self.model_copy(update=fields)


class Exaggeration(Stored):
    """A change of the model that makes one rare cause common: see `equations/causes.py`."""

    cause: str
    amount: float
    draw: int | None = None  # For a far start: the one first draw that is moved, to the side of the amount's sign.


class Group(Stored):
    """Runs with the same settings: `method.replicas` of them, with the method's only selection rule."""

    role: Role
    method: FixedMethod
    purpose: str | None = None  # Tells groups of one role apart.
    rule_index: int | None = Field(None, alias="weight")  # Its place in the spec's `weights`.
    traces: bool = False
    tentative: bool = False
    tilt_goal: float | None = None  # The level whose paths a pilot learns a tilt from.
    searches: bool = False  # For routes, with the method's particles as its budget of trajectories.
    twins: list[TwinKind] = []
    fluctuation_paths: list[Curve] = []  # The observable's, then one for each of the spec's `paths`.
    coarsening: int = 1  # Its step is this many times the job's.
    lead_in: float = 0  # Horizons that are added to its spin-up.
    exaggeration: Exaggeration | None = None
    level_range: tuple[float, float] | None = None  # The first and the last level that it answers for.
    # For splitting:
    least_log_weight: float | None = None  # Its runs end once all their paths together weigh less.

    @property
    def substeps(self) -> int:
        return 2 if self.role in ("half_step", "half_step_sample") else 1

    def _looked_steps(self, timeline: Timeline) -> int:
        """Of one particle."""
        look = look_ahead_steps(getattr(self.method, "look_ahead", None), timeline.horizon, timeline.steps)
        stops = stop_steps(selections_of(self.method), timeline.horizon, timeline.steps)[1:] if look else []
        return sum(min(look, timeline.steps - stop) for stop in stops)

    def steps_per_run(self, timeline: Timeline) -> int:
        """At most."""
        particles = self.method.particles
        replayed = sum(TWINS[kind].paths(particles) * (1 + TWINS[kind].substeps) for kind in self.twins)
        particles += particles // SCOUTS_PER_TURN * isinstance(self.method, Symmetric)
        steps = timeline.trajectory_steps + round(self.lead_in * timeline.steps)
        of_a_particle = self.substeps * (steps + self._looked_steps(timeline))
        return particles * of_a_particle // self.coarsening + replayed * steps

    def with_method(self, **changes: Any) -> "Group":
        return self.changed(method=self.method.model_copy(update=changes))

    def with_replicas(self, replicas: int) -> "Group":
        return self.with_method(replicas=replicas)

    def at_a_shorter_step(self, factor: int) -> "Group":
        """A run of splitting then needs a larger budget."""
        if not isinstance(self.method, Splitting):
            return self
        return self.changed(method=self.method.within(factor * (self.method.max_model_steps or 0)))


class Progress(Stored):
    least_replicas: int = 0  # Asked for by an extension.
    is_target_met: bool = Field(False, alias="met")
    restarts: int = 0
    is_noise_lowered: bool = False  # Since runs at more of the clone noise gave another answer.


class Gap(Stored):
    """Between plain paths and their twins, at the step `dt`."""

    of_outcome: float  # Over the outcome's spread.
    of_one_step: float  # Over that step's change...
    variable: str  # ...in the variable where this is largest.
    dt: float


class StepState(Stored):
    """`dt` is that of every run still to come, where the job has had one chosen or checked."""

    dt: float | None = None
    is_settled: bool = False
    retries_left: int = 0  # While there are any, a blow-up leads to a shorter step.
    gaps: dict[TwinKind, Gap] = {}
    plain_levels: list[float] = []
    frontier: float | None = None  # The furthest level that tuning came to, if that is short of a threshold.
    compares_distributions: bool = False

    @property
    def may_retry(self) -> bool:
        return self.retries_left > 0


class Bias(Stored):
    """The log of the estimate over what it would be without some error, with its standard error."""

    level: float
    log_ratio: float
    error: float
    is_evident: bool | None = None  # From distributions, whose errors are too large to judge by the size.


class Accuracy(Stored):
    """What the step and rounding do to the answer. Biases are in ascending order of level."""

    step: list[Bias] = []
    rounding: list[Bias] = []
    watching: list[Bias] = []  # Of continuous watching, over looking on the steps.
    compared: Literal["paths", "distributions", "steps"] = "paths"
    tolerance: float = 1.0
    notes: list[str] = []
    # Only plans without findings have these.
    if_spoiled: str | None = None  # Why a point whose bias is beyond the tolerance is unreliable.
    doubt: str | None = None  # Why every point is.

    def bias_at(self, level: float) -> Bias | None:
        """The step's twin is in float64, so its bias includes that of rounding."""
        if not (biases := self.step or self.rounding):
            return None
        levels, *columns = zip(*((b.level, b.log_ratio, b.error, bool(b.is_evident)) for b in biases), strict=True)
        log_ratio, error, evident = (float(np.interp(level, levels, column)) for column in columns)
        return Bias(level=level, log_ratio=log_ratio, error=error, is_evident=evident > 0)

    def spoils(self, bias: Bias) -> bool:
        if self.compared == "distributions":
            return bool(bias.is_evident)
        return math.hypot(bias.log_ratio, bias.error) > self.tolerance


class Finding(Stored):
    """What a guard found at the levels from `above` to `up_to`. `detail` is a clause that can follow "since"."""

    hazard: Hazard
    outcome: Outcome
    detail: str
    above: float | None = None
    up_to: float | None = None
    only_for: Literal["return_times", "shortfall"] | None = None
    wants_more_runs: bool = False  # Such doubts share one warning.

    def within(self, level_range: tuple[float, float] | None) -> "Finding":
        """Only at the levels that a group answers for."""
        if level_range is None:
            return self
        first, last = math.nextafter(level_range[0], -math.inf), level_range[1]
        above = first if self.above is None else max(self.above, first)
        return self.changed(above=above, up_to=last if self.up_to is None else min(self.up_to, last))

    @property
    def holds_everywhere(self) -> bool:
        return self.above is None and self.up_to is None

    def holds_at(self, level: float) -> bool:
        return (self.above is None or level > self.above) and (self.up_to is None or level <= self.up_to)


class Plan(Stored):
    """`thresholds` are those at which runs use every particle."""

    groups: list[Group] = []
    thresholds: list[float] = []
    expected_steps: int = 0
    warnings: list[str] = []
    findings: list[Finding] | None = None  # None in a plan from before there was an audit, which has instead...
    doubts: list[tuple[float, str]] = []  # ...the thresholds from which points are unreliable, with the reasons.
    certain: tuple[float, int] | None = None  # A level that all of this many plain trajectories passed.
    tuning: Tuning | None = None
    progress: Progress = Field(Progress(), alias="notes")
    step: StepState = StepState()
    accuracy: Accuracy = Accuracy()
    alternatives: list[int] = Field([], alias="rivals")  # The pilots of tunings that were not chosen.
    routes: dict[float, list[RouteShare]] = {}  # By threshold.
    weight_shapes: list[tuple[float, float]] = []  # Of importance weights: levels, and the Pareto shape at each.
    followed_to: float | None = None  # The level beyond which a path's extreme is not followed.
    noise_biases: list[Bias] = []  # Of the clone noise, in ascending order of level.
    goal: float | None = None  # The level that tuning aims at, where further thresholds proved out of its reach.
    horizon: float | None = None  # For the long run, where the spec's proved too short.
    has_searched: bool = False  # Whether a search of the equations found the routes.
    costs: list[str] = []  # What the points that were given up would have taken.
    deadline: float | None = None  # The seconds after which runs that are not finished are given up...
    is_out_of_time: bool = False  # ...and whether that has ended the job.
    still_running: float | None = None  # At the horizon: the weight of paths that `until` has not ended.

    @property
    def is_solved(self) -> bool:
        return any(isinstance(self.groups[index].method, Listing) for index in self.indices("estimate"))

    @property
    def notes(self) -> list[str]:
        """What is said beneath the tail."""
        last = [threshold for threshold in self.thresholds if threshold in self.routes][-1:]
        running = [] if self.still_running is None else [still_running_in_words(self.still_running)]
        routes = [routes_in_words(threshold, self.routes[threshold]) for threshold in last]
        noise = [noise_bias_in_words(bias.log_ratio, bias.error) for bias in self.noise_biases[-1:]]
        details = [each.detail for each in self.findings or [] if each.outcome == "unchecked" and not each.only_for]
        return [SOLVED] * self.is_solved + routes + running + self.accuracy.notes + noise + unchecked_in_words(details)

    def noise_bias_at(self, level: float) -> float:
        """Its size and its error, added in squares."""
        sizes = [math.hypot(bias.log_ratio, bias.error) for bias in self.noise_biases]
        return float(np.interp(level, [bias.level for bias in self.noise_biases], sizes)) if sizes else 0.0

    def twin_levels(self, sign: float) -> list[float]:
        """Where twins are compared: at some of the thresholds, from the commonest to the rarest."""
        levels = sorted({sign * threshold for threshold in self.thresholds}) or self.step.plain_levels
        picks = np.linspace(0, len(levels) - 1, min(len(levels), MOST_TWIN_LEVELS)).round().astype(int)
        return sorted(
            {levels[pick] for pick in picks} | ({self.step.frontier} if self.step.frontier is not None else set())
        )

    def phase_of(self, groups: Iterable[int]) -> str:
        """What runs of these groups are for."""
        roles = {self.groups[group].role for group in groups}
        if roles == {"listing"}:
            return "listing states"
        if roles <= {"step_pilot"}:
            return "choosing the time step"
        return ESTIMATING if "estimate" in roles else "checking" if self.indices("estimate") else "tuning"

    def indices(self, role: Role) -> list[int]:
        return [index for index, group in enumerate(self.groups) if group.role == role]

    def missing(self, done: Iterable[tuple[int, int]]) -> Iterator[tuple[int, range]]:
        """The stretches of replicas, by group, that are not among the (group, replica) pairs done."""
        replicas_done = defaultdict(list)
        for group_index, replica in done:
            replicas_done[group_index].append(replica)
        for index, group in enumerate(self.groups):
            if self.is_out_of_time or group.role == "discarded":
                continue
            first = 0
            for replica in [*sorted(replicas_done[index]), group.method.replicas]:
                if first < min(replica, group.method.replicas):
                    yield index, range(first, min(replica, group.method.replicas))
                first = replica + 1


def first_plan(spec: JobSpec) -> Plan:
    step = StepState(retries_left=RETRIES if spec.dt == "auto" and spec.checks.step_bias else 0)
    return Plan(thresholds=spec.thresholds if isinstance(spec.thresholds, list) else [], step=step, findings=[])


def by_group(runs: Iterable[RunRecord]) -> dict[int, list[RunRecord]]:
    """In order of replica, so that sums do not depend on which worker finished first."""
    grouped = defaultdict(list)
    for run in sorted(runs, key=lambda run: run.replica):
        grouped[run.group].append(run)
    return grouped
