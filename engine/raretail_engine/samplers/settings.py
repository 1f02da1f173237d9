"""A method with one selection rule, as numbers: what the loop needs, and how much room it takes."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.kernels.layout import PADDING, Probes
from raretail_engine.equations.proposals import Proposal, draw_blocks
from raretail_engine.errors import printable, refusal
from raretail_engine.models.kind import Blueprint
from raretail_engine.models.problem import Problem
from raretail_engine.samplers.shift_table import size_of
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import (
    FixedMethod,
    Importance,
    NonInteracting,
    Proposing,
    Selecting,
    changes_the_law,
    routes_of,
    selections_of,
)
from raretail_engine.spec.rules import Binning, Scoring, SelectionRule
from raretail_engine.spec.timeline import look_ahead_steps, selection_steps, stop_steps
from raretail_engine.storage.plan import Group, Plan, TwinKind

BYTES_PER_SLOT = 220  # The loop's arrays over particles, and those that summarise a run.
BYTES_PER_SHIFT_ENTRY = 100  # While the table is made.
BYTES_PER_CROSSING = 128  # Its row in the history, and the copies that summarising makes.
WIDEST_VECTOR_BYTES = 64
BOOSTS = 0.5  # Of each kind, that a path has on average.


def padded(count: int) -> int:
    return -(-count // PADDING) * PADDING


def clone_scales(problem: Problem, given: dict[str, float] | None) -> NDArray[np.float64]:
    """For each row of the state. A site's own entry wins over its variable's."""
    system = problem.system.fork()
    scales = np.full(system.dynamics.rows, float(not given))
    for key, scale in sorted((given or {}).items(), key=lambda entry: "[" in entry[0]):
        field = f"method.clone_noise.{printable(key, 64)}"
        node = system.expression(key, field, ring=True)
        if node.op != "state" or (node.size and node.number):
            raise refusal(field, "is not a variable, or one site of one")
        scales[node.index + int(node.number) :][: node.rows] = scale
    return scales


@dataclass(frozen=True)
class Settings:
    """`rule` stands in for the method's own list. A pilot that `traces` keeps its features, and one that is
    `tentative` tries out settings, so that a blow-up is its result and not the job's failure."""

    problem: Problem
    method: FixedMethod
    rule: SelectionRule | None = None
    is_pilot: bool = False
    traces: bool = False
    tentative: bool = False
    field: str = "method.weights[0]"
    twins: tuple[TwinKind, ...] = ()
    twin_levels: tuple[float, ...] | None = None  # None: every path is replayed.
    group: Group | None = None
    goal: float = math.inf  # Levels beyond this are not aimed at.
    point_spacing: float = 0.0  # In steps, for a replay of splitting. Otherwise its points thin out with time.

    @classmethod
    def of(cls, group: Group, problem: Problem, plan: Plan | None = None) -> "Settings":
        plan = plan or Plan()
        problem = problem.as_planned(plan)
        problem = problem.with_dt(problem.dt * group.coarsening / group.substeps)
        if group.lead_in:
            problem = problem.changed(spin_up=problem.spec.spin_up + group.lead_in * problem.horizon)
        problem = problem.exaggerating(group.exaggeration) if group.exaggeration else problem
        return cls(
            problem=problem,
            method=group.method,
            rule=getattr(group.method, "weights", [None])[0],
            is_pilot=group.role == "pilot",
            traces=group.traces,
            tentative=group.tentative or plan.step.may_retry,
            twins=tuple(group.twins),
            twin_levels=None if group.role == "step_pilot" else tuple(plan.twin_levels(sign_of(problem.spec))),
            group=group,
            goal=math.inf if plan.goal is None else plan.goal,
        )

    @cached_property
    def selections(self) -> int | list[float] | None:
        return selections_of(self.method)

    @cached_property
    def stops(self) -> list[int]:
        return stop_steps(self.selections, self.problem.horizon, self.problem.steps)

    @cached_property
    def look_ahead_steps(self) -> int:
        return look_ahead_steps(getattr(self.method, "look_ahead", None), self.problem.horizon, self.problem.steps)

    @property
    def max_particles(self) -> int:
        particles = self.method.particles
        if isinstance(self.method, NonInteracting):
            return self.method.max_particles or max(10 * particles, min(100 * particles, 10**6))
        # Floor cloning lets the count wander; the chance that it passes this is below exp(-100).
        return particles + 8 * math.isqrt(particles) + 64 if isinstance(self.method, Selecting) else particles

    @property
    def slots(self) -> int:
        return padded(self.max_particles + 2)

    @cached_property
    def scoring(self) -> Scoring:
        return self.rule.scoring(sign_of(self.problem.spec)) if self.rule else Scoring(1.0)

    @cached_property
    def binning(self) -> Binning | None:
        return self.rule.binning() if self.rule else None

    @property
    def tilt_goal(self) -> float | None:
        return self.group.tilt_goal if self.group else None

    @cached_property
    def proposal(self) -> Proposal | None:
        method = self.method
        if not (isinstance(method, Proposing) and changes_the_law(method)):
            return None
        return Proposal(
            blocks=draw_blocks(self.problem.system.dynamics),
            routes=tuple(self.problem.jump_routes.ranks),
            boosts_jumps=bool(method.boost_jumps),
            boosts_draws=bool(method.boost_draws),
            spans=len(method.tilt.rates) if method.tilt else 0,
            learns=self.tilt_goal is not None,
        )

    @cached_property
    def tilt_table(self) -> NDArray[np.float64]:
        if not (tilt := getattr(self.method, "tilt", None)):
            return np.empty(0)
        by_draw = np.stack([tilt.shifts, tilt.scales, np.log(tilt.scales)], axis=-1)
        return np.hstack([tilt.rates, by_draw.reshape(len(by_draw), -1)])

    @cached_property
    def blueprint(self) -> Blueprint:
        return self._blueprint()

    def _blueprint(self) -> Blueprint:
        problem = self.problem
        spec = problem.spec
        system = problem.fork_system()
        listed = [system.expression(text, f"paths[{k}]") for k, text in enumerate(spec.paths)]
        features = []
        if isinstance(self.method, Selecting):
            features = [system.expression(self.method.score or problem.default_score, "method.score")]
        if self.scoring.features:
            features = [
                system.expression(text, f"{self.field}.{key}", ring=self.scoring.is_learned)
                for key, text in self.scoring.features.items()
            ]
        return Blueprint(
            system=system,
            stepping=problem.stepping,
            is_continuous=problem.is_continuous,
            observable=problem.observable,
            over=spec.observable.over,
            precision=spec.precision,
            probes=Probes(
                (problem.observable, *listed),
                tuple(features),
                sign_of(spec),
                self.scoring.is_learned,
                max(len(self.scoring.routes) - 1, 0),
                bool(spec.inclusive),
            ),
            shifts_draws=isinstance(self.method, Importance),
            proposal=self.proposal,
            slots=self.slots,
            dt=problem.dt,
            steps=problem.steps,
            spin_up_steps=problem.spin_up_steps,
            stops=tuple(stop + problem.spin_up_steps for stop in self.stops),
            clone_noise=getattr(self.method, "clone_noise", 0.0),
        )

    @property
    def probes(self) -> Probes:
        return self.blueprint.probes

    @property
    def feature_rows(self) -> int:
        return sum(feature.rows for feature in self.probes.features)

    def by_stop(self, rows: list[list[float]], width: int, key: str) -> NDArray[np.float64]:
        """From a row for each selection as given to a row for each stop. Time 0 takes the first selection's."""
        steps = selection_steps(self.selections, self.problem.horizon, self.problem.steps)
        if len(rows) != len(steps):
            raise refusal(f"{self.field}.{key}", f"has {len(rows)} entries for {len(steps)} selections")
        if any(len(row) != width for row in rows):
            raise refusal(f"{self.field}.{key}", f"each entry needs {width} numbers")
        return np.array(rows, dtype=float)[np.minimum(np.searchsorted(steps, self.stops), len(steps) - 1)]

    @cached_property
    def coefficients(self) -> NDArray[np.float64]:
        """For each stop: those of the score and then, if that is learned, of the safeguard and of other routes."""
        given = self.scoring.coefficients
        width = max(self.feature_rows, 1)
        if not isinstance(given, list):
            return np.full((len(self.stops), width), float(given))
        of_score = self.by_stop(given, width, self.scoring.key)
        if not self.scoring.is_learned:
            return of_score
        safeguard = self.binning and self.binning.safeguard
        second = safeguard.coefficients if safeguard else [0.0] * width
        of_safeguard = self.by_stop([second] * len(given), width, "safeguard.coefficients")
        routes = enumerate(self.scoring.routes)
        first, *others = [self.by_stop(r.coefficients, width, f"routes[{k}].coefficients") for k, r in routes] or [
            of_score
        ]
        return np.hstack([first, of_safeguard, *others])

    @cached_property
    def profiles(self) -> NDArray[np.float64] | None:
        """For each stop: the lowest score, the highest, and the potential between them."""
        if not (self.binning and self.binning.profiles):
            return None
        rows = [[profile.low, profile.high, *profile.potential] for profile in self.binning.profiles]
        return self.by_stop(rows, len(rows[0]), "profiles")

    @cached_property
    def clone_noises(self) -> NDArray[np.float64]:
        """For each row of the state, and padded for a kernel to read whole vectors."""
        scales = clone_scales(self.problem, getattr(self.method, "clone_scales", None))
        noises: NDArray[np.float64] = np.pad(getattr(self.method, "clone_noise", 0.0) * scales, (0, PADDING))
        return noises

    @property
    def counts_crossings(self) -> bool:
        """Only where paths are killed, or may be. Shifted draws have their weights at the end."""
        return self.problem.is_first_passage and not isinstance(self.method, Importance)

    @property
    def routes(self) -> list[str]:
        return routes_of(self.method) or self.jump_routes

    @property
    def jump_routes(self) -> list[str]:
        """Only a proposal keeps a record of the jumps that a path has had."""
        return self.problem.jump_routes.names if self.proposal and not routes_of(self.method) else []

    @cached_property
    def bytes_needed(self) -> int:
        shape = self.blueprint.shape(WIDEST_VECTOR_BYTES)
        state = shape.dynamics.stored_rows * (shape.itemsize + self.problem.traits.extra_bytes)
        state *= 2 if self.look_ahead_steps else 1
        floats_per_stop = len(self.probes.tracked) + (self.feature_rows + 2) * self.traces + bool(self.twins)
        per_stop = 4 + 8 * floats_per_stop + BYTES_PER_CROSSING * self.counts_crossings
        scratch = shape.scratch_rows * shape.lanes * 8
        patterns, entries = size_of(self.problem, self.method.shifts) if isinstance(self.method, Importance) else (0, 0)
        per_slot = state + BYTES_PER_SLOT + per_stop * len(self.stops) + 8 * patterns
        return self.slots * per_slot + scratch + BYTES_PER_SHIFT_ENTRY * entries
