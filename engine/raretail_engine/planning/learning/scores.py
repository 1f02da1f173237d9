"""The scores that a job may select by, and the designs that a pilot teaches for each."""

from functools import cached_property

import numpy as np

from raretail_engine.planning.learning.design import NO_CEILING, Design, ScoreKind, SuddenDesign
from raretail_engine.planning.learning.features import SMALL_STATE, state_as_scalars
from raretail_engine.planning.learning.final_routes import FinalRoutes
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.regression import Floats, distance_score
from raretail_engine.planning.learning.route_scores import Planes
from raretail_engine.planning.learning.surrogate import route_planes
from raretail_engine.spec.rules import Safeguard

KINDS_FOR_ALL_ROUTES = ("routes", "distance")
# The particles that a safeguard takes: along the observable, or out in every direction, where there is more to cover.
OBSERVABLE_SAFEGUARD_SHARE = 0.1
DISTANCE_SAFEGUARD_SHARE = 0.2
SAFEGUARD_DEPTH = 5.0  # It goes on to weights this many factors of e below the event's probability.
# Chaotic clones need time to part, so this last share of the time when the outcome is foreseeable has no selection.
PARTING_SHARE = 0.15


class Scores:
    def __init__(self, pilots: Pilots) -> None:
        self.pilots = pilots
        self.problem = pilots.problem
        self._designs: dict[tuple[int, float, ScoreKind], Design] = {}

    @property
    def scalars(self) -> list[str]:
        return [self.pilots.units.standard(name) for name in state_as_scalars(self.problem) or []]

    @cached_property
    def planes(self) -> Planes | None:
        return route_planes(self.pilots, self.pilots.goal(self.pilots.survey))

    def kinds(self) -> list[ScoreKind]:
        """Those worth trying, the likeliest first."""
        return ["routes", *self._single_kinds()] if self.planes else self._single_kinds()

    def _single_kinds(self) -> list[ScoreKind]:
        problem = self.problem
        hint: list[ScoreKind] = ["hint"] if self.pilots.hint else []
        if len(self.scalars) == 1 and not (problem.accumulates or problem.system.memories):
            return [*hint, "observable"]  # It says all that a single variable does.
        if problem.traits.is_deterministic or problem.accumulates:
            return ["forecast", *hint]  # It has the observable among its features.
        has_distance = problem.is_first_passage and 1 < len(self.scalars) <= SMALL_STATE
        distance: list[ScoreKind] = ["distance"] if has_distance else []
        return ["forecast", *hint, *distance, "observable"]

    def _coefficients(self, kind: ScoreKind) -> Floats:
        """Of a score that is not learned."""
        pilots = self.pilots
        if kind == "routes" and self.planes:
            return self.planes.coefficients
        if kind == "distance":
            return distance_score(pilots.features, self.scalars, pilots.history(pilots.survey))
        text = pilots.hint if kind == "hint" else self.problem.default_score
        coefficients: Floats = pilots.job.evidence.sign * (np.array(pilots.features) == text)
        return coefficients

    def design(self, pilot: int, level: float, kind: ScoreKind) -> Design:
        if (pilot, level, kind) not in self._designs:
            self._designs[pilot, level, kind] = self._design(pilot, level, kind)
        return self._designs[pilot, level, kind]

    def _design(self, pilot: int, level: float, kind: ScoreKind) -> Design:
        pilots = self.pilots
        usual = SuddenDesign if pilots.look_ahead and pilots.look_ahead.is_sudden else Design
        return (FinalRoutes if kind == "routes" and not self.problem.is_extreme else usual)(
            problem=self.problem,
            features=pilots.features,
            plain_features=pilots.plain_features,
            units=pilots.units,
            steps=pilots.stop_steps(pilot),
            history=pilots.history(pilot),
            level=level,
            kind=kind,
            given=None if kind == "forecast" else self._coefficients(kind),
            planes=self.planes if kind in KINDS_FOR_ALL_ROUTES else None,
        )

    def from_the_survey(self, kind: ScoreKind) -> Design:
        return self.design(self.pilots.survey, self.pilots.frontier(self.pilots.survey), kind)

    def along_the_observable(self, design: Design, share: float, level: float) -> Safeguard | None:
        if design.kind == "observable" or self.problem.is_survival:
            return None
        coefficients = self._coefficients("observable").tolist()
        return Safeguard(share=share, coefficients=coefficients, ceiling=min(level, NO_CEILING))

    def safeguard(self, design: Design) -> Safeguard | None:
        """A small noisy state is also explored in every direction, as far as is as likely as the event.

        An event may have a second way to it, of which the pilots, following the first, saw nothing.
        """
        problem = self.problem
        is_plain = not (problem.accumulates or problem.is_survival or problem.traits.is_deterministic)
        if not (is_plain and 0 < len(self.scalars) <= SMALL_STATE) or design.kind == "distance":
            return self.along_the_observable(design, OBSERVABLE_SAFEGUARD_SHARE, design.level)
        return Safeguard(
            share=DISTANCE_SAFEGUARD_SHARE,
            coefficients=self._coefficients("distance").tolist(),
            least_log_weight=design.log_probability - SAFEGUARD_DEPTH,
        )

    def useful_stops(self, pilot: int) -> list[int]:
        """In chaos, selections are wasted until the state says something about the outcome."""
        horizon = len(self.pilots.stop_steps(pilot)) - 1
        if pilot != self.pilots.survey or not self.problem.traits.is_deterministic or self.pilots.look_ahead:
            return list(range(1, horizon))
        first = self.from_the_survey(self.kinds()[0]).worthwhile_stops()[0]
        return list(range(first, horizon - int(PARTING_SHARE * (horizon - first))))
