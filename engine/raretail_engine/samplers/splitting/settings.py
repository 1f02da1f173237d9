"""A splitting method as numbers: what a run needs, and how much room it takes."""

import math
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from raretail_engine.equations.kernels.layout import WALKING_LANES, Probes, Shape
from raretail_engine.equations.schemes.span import TIME_SCALES
from raretail_engine.models.kind import Blueprint
from raretail_engine.samplers.particles.structures import Floats
from raretail_engine.samplers.settings import BYTES_PER_SLOT, WIDEST_VECTOR_BYTES, Settings
from raretail_engine.samplers.splitting.structures import ENDLESS, MAX_POINTS, MAX_RUNGS, SAMPLES, Extra
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import Splitting

# What is kept of the retired paths of each particle, on the way down to a probability of 1e-30.
RETIRED_BYTES = 50 * 32
SURVEYED_POINTS = 32
REPLAYED_POINTS = 400
PAUSES_WITHOUT_END = 256


@dataclass(frozen=True)
class SplittingSettings(Settings):
    method: Splitting

    @classmethod
    def like(cls, settings: Settings) -> "SplittingSettings":
        return cls(**{field.name: getattr(settings, field.name) for field in fields(settings)})

    @property
    def role(self) -> str:
        """A survey may be made for the sake of a check too."""
        is_a_survey = self.method.cycles and not self.method.killed_fraction
        return "relaxation" if is_a_survey else self.group.role if self.group else "estimate"

    @property
    def lanes(self) -> int:
        """A model that is not compiled is quickest with all its paths at once."""
        particles = self.method.particles
        return min(particles, WALKING_LANES) if self.problem.traits.has_equations else particles

    @property
    def feature_rows(self) -> int:
        return len(self.method.features or [None])

    @property
    def keeps_points(self) -> bool:
        return self.role in ("estimate", "relaxation")

    def _blueprint(self) -> Blueprint:
        problem = self.problem
        spec = problem.spec
        method = self.method
        listed = {f"paths[{k}]": text for k, text in enumerate(spec.paths)}
        features = {f"method.features[{k}]": text for k, text in enumerate(method.features or [])}
        system, nodes = problem.probed(listed | (features or {"method.score": method.score or problem.default_score}))
        tracked = (problem.observable, *nodes[: len(listed)])
        probes = Probes(tracked, tuple(nodes[len(listed) :]), sign_of(spec), True, 0, bool(spec.inclusive))
        usual = super()._blueprint()
        return replace(usual, system=system, probes=probes, walks=True, must_be_autonomous=bool(method.cycles))

    @cached_property
    def coefficients(self) -> Floats:
        """Of the score, and of the distance from the usual states."""
        method = self.method
        of_score = method.coefficients or [sign_of(self.problem.spec)]
        return np.array([of_score, method.cycles.distance if method.cycles else np.zeros(len(of_score))], float)

    @property
    def skipped_steps(self) -> float:
        """Where nothing happens between jumps and no time need be hit, a long pause takes one tick."""
        problem = self.problem
        needs_steps = problem.spec.horizon or self.method.cycles or problem.spec.observable.over == "sum"
        is_still = problem.traits.has_jumps and not (problem.has_step_bias or problem.depends_on_time)
        return ENDLESS / PAUSES_WITHOUT_END * (is_still and not needs_steps)

    @property
    def pace(self) -> float:
        """The share of the model's own time scale that a step is. Jumps alone are counted instead."""
        problem = self.problem
        if not problem.is_differential:
            return 1.0
        return min(TIME_SCALES * problem.dt / problem.horizon, 1.0) * problem.system.dynamics.flows

    @property
    def deadline(self) -> float:
        return self.problem.steps if self.problem.spec.horizon else math.inf

    @property
    def burn_in_steps(self) -> int:
        """A survey has points at even intervals."""
        steps = math.ceil(self.method.cycles.burn_in / self.problem.dt) if self.method.cycles else 0
        return -(-steps // SURVEYED_POINTS) * SURVEYED_POINTS

    @property
    def most_points(self) -> int:
        """Of one path."""
        evenly = self.deadline / self.point_spacing + 2 if self.point_spacing and self.problem.spec.horizon else 0
        return max(min(int(evenly), 5 * REPLAYED_POINTS), REPLAYED_POINTS) if self.point_spacing else MAX_POINTS

    @property
    def point_values(self) -> int:
        return self.feature_rows if self.role == "relaxation" else 1 + len(self.problem.spec.paths)

    @cached_property
    def bytes_needed(self) -> int:
        problem = self.problem
        shape = Shape(problem.stepping.dynamics, problem.observable, "final", 8, WIDEST_VECTOR_BYTES)
        rows = shape.dynamics.stored_rows + (self.proposal.rows if self.proposal else 0)
        rungs = MAX_RUNGS if self.method.killed_fraction else 1
        numbers = rungs * (rows + len(Extra) + 3) + MAX_POINTS * (1 + self.point_values) + rows
        numbers += (1 + SAMPLES) * self.feature_rows * self.traces
        per_slot = 8 * numbers + rows * self.problem.traits.extra_bytes + BYTES_PER_SLOT + RETIRED_BYTES
        return self.slots * per_slot + shape.scratch_rows * shape.lanes * 8
