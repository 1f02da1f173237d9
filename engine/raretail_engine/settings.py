"""A method with one weight, as numbers: what the loop needs, and how much room it takes. No compiler is loaded."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.kernels.layout import PADDING, Probes, Shape
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node
from raretail_engine.errors import refusal
from raretail_engine.problem import Problem, selection_steps, stop_steps
from raretail_engine.spec.job import sign_of
from raretail_engine.spec.method import (
    Exponential,
    FixedMethod,
    Flat,
    Learned,
    NonInteracting,
    Potential,
    Schedule,
    Selecting,
    Weight,
    selections_of,
)

BYTES_PER_SLOT = 200  # The loop's arrays over particles, and those that summarise a run.


def padded(count: int) -> int:
    return -(-count // PADDING) * PADDING


@dataclass(frozen=True)
class Settings:
    """`weight` stands in for the method's own list. A pilot that `traces` keeps its features, and one that is
    `tentative` tries out settings, so that a blow-up is its result and not the job's failure."""

    problem: Problem
    method: FixedMethod
    weight: Weight | None = None
    is_pilot: bool = False
    traces: bool = False
    tentative: bool = False
    field: str = "method.weights[0]"

    @cached_property
    def selections(self) -> int | list[float] | None:
        return selections_of(self.method)

    @cached_property
    def stops(self) -> list[int]:
        return stop_steps(self.selections, self.problem.horizon, self.problem.steps)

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
    def _probed(self) -> tuple[System, Probes]:
        problem = self.problem
        weight = self.weight
        system = problem.system.fork()
        listed = [system.measure(text, f"paths[{k}]") for k, text in enumerate(problem.spec.paths)]
        features: list[Node] = []
        if isinstance(self.method, Selecting):
            features = [system.measure(self.method.score or problem.default_score, "method.score")]
        if isinstance(weight, Potential):
            features = [system.measure(weight.potential, f"{self.field}.potential")]
        elif isinstance(weight, Learned):
            fields = (f"{self.field}.features[{k}]" for k in range(len(weight.features)))
            features = [system.measure(*pair, ring=True) for pair in zip(weight.features, fields, strict=True)]
        return system, Probes(
            (problem.observable, *listed), tuple(features), sign_of(problem.spec), isinstance(weight, Learned)
        )

    @property
    def probes(self) -> Probes:
        return self._probed[1]

    @property
    def constants(self) -> NDArray[np.float64]:
        return self._probed[0].constants

    @property
    def feature_rows(self) -> int:
        return sum(feature.rows for feature in self.probes.features)

    def shape(self, vector_bytes: int) -> Shape:
        problem = self.problem
        itemsize = np.dtype(problem.spec.precision).itemsize
        return Shape(problem.system.dynamics, problem.observable, problem.spec.observable.over, itemsize, vector_bytes)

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
        weight = self.weight
        sign = sign_of(self.problem.spec)
        if isinstance(weight, Learned):
            second = weight.safeguard.coefficients if weight.safeguard else [0.0] * self.feature_rows
            rows = self.by_stop(weight.coefficients, self.feature_rows, "coefficients")
            return np.hstack(
                [rows, self.by_stop([second] * len(weight.coefficients), self.feature_rows, "safeguard.coefficients")]
            )
        if isinstance(weight, Schedule):
            return sign * self.by_stop([[c] for c in weight.c], 1, "c")
        factor = sign * weight.c if isinstance(weight, Exponential) else sign if isinstance(weight, Flat) else 1.0
        return np.full((len(self.stops), max(self.feature_rows, 1)), factor)

    @cached_property
    def profiles(self) -> NDArray[np.float64] | None:
        """For each stop: the lowest score, the highest, and the potential between them."""
        if not isinstance(self.weight, Learned) or not self.weight.profiles:
            return None
        rows = [[profile.low, profile.high, *profile.potential] for profile in self.weight.profiles]
        return self.by_stop(rows, len(rows[0]), "profiles")

    @cached_property
    def bytes_needed(self) -> int:
        shape = self.shape(64)
        problem = self.problem
        state = shape.dynamics.rows * (shape.itemsize + (24 if problem.source.python else 0))
        kept = 4 + 4 * len(self.probes.tracked) + 4 * (self.feature_rows + 2) * self.traces + 96 * problem.banks
        return self.slots * (state + BYTES_PER_SLOT + kept * len(self.stops)) + shape.scratch_rows * shape.lanes * 8
