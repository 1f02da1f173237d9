"""A spec with its model resolved, its expressions checked and its times laid on a grid of steps."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from raretail_engine.equations.causes import (
    Cause,
    JumpRoutes,
    causes_of,
    jump_routes_of,
    with_a_far_start,
    with_a_higher_rate,
    with_a_likelier_branch,
)
from raretail_engine.equations.events import EARLY
from raretail_engine.equations.schemes.choice import Timescales
from raretail_engine.equations.schemes.forcing import Forcing, with_averaged_forcings
from raretail_engine.equations.schemes.span import natural_span
from raretail_engine.equations.schemes.start import initial_state, usual_rate_of_jumps, value_at
from raretail_engine.equations.schemes.stepping import Stepping, stepping_of, with_until
from raretail_engine.equations.structure import STAIRCASES, has_events_on_the_way, has_switches
from raretail_engine.equations.syntax import names_in
from raretail_engine.equations.system import System, build_system
from raretail_engine.equations.tree import Node
from raretail_engine.models.kind import ModelKind, Traits
from raretail_engine.models.resolve import resolve_model
from raretail_engine.spec.job import JobSpec, is_first_passage, stops_early
from raretail_engine.spec.method import Splitting, selections_of
from raretail_engine.spec.model import Model
from raretail_engine.spec.timeline import steps_that_hit
from raretail_engine.storage.plan import Exaggeration, Plan, TwinKind

# A path that has passed every threshold is followed to this many times as far from where it started.
FOLLOWED_DISTANCES = 1000
FOLLOWED_BY_JUMPS = 3  # Each of them takes time.
STEPS_IN_A_SPAN = 64
IDLE_STRETCH = 64
SKEWING = ("log_normal_cdf", "gamma", "beta", "truncated", "poisson", "binomial", "uniform")


@dataclass(frozen=True)
class Problem:
    """The model and the event, apart from any method. `spec` must have its dt and observable.

    `step` stands in for the spec's dt, and `span` for a horizon that it lacks.
    """

    spec: JobSpec
    model: ModelKind
    step: float | None = None
    span: float = 1.0
    exaggeration: Exaggeration | None = None
    _systems: dict[tuple[Any, ...], tuple[System, Node]] = field(default_factory=dict, compare=False, repr=False)
    _by_step: dict[float, "Problem"] = field(default_factory=dict, compare=False)
    _by_horizon: dict[float, "Problem"] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, spec: JobSpec) -> "Problem":
        return (
            cls(spec, resolve_model(spec.model, in_continuous_time=spec.dt == "auto")).with_a_span().with_first_step()
        )

    def changed(self, **fields: Any) -> "Problem":
        return Problem(self.spec.model_copy(update=fields), self.model, self.step, self.span, None, self._systems)

    def in_folder(self, folder: Path) -> "Problem":
        return Problem(self.spec, replace(self.model, folder=folder), self.step, self.span, None, self._systems)

    def with_dt(self, dt: float | None) -> "Problem":
        if dt is None or dt == self.dt:
            return self
        if dt not in self._by_step:
            self._by_step[dt] = Problem(self.spec, self.model, dt, self.span, None, self._systems)
        return self._by_step[dt]

    def as_planned(self, plan: Plan) -> "Problem":
        """With the horizon and the step that the job has chosen."""
        if plan.horizon is None or plan.horizon == self.horizon:
            return self.with_dt(plan.step.dt)
        if plan.horizon not in self._by_horizon:
            self._by_horizon[plan.horizon] = self.changed(horizon=plan.horizon).with_first_step()
        return self._by_horizon[plan.horizon].with_dt(plan.step.dt)

    def exaggerating(self, exaggeration: Exaggeration) -> "Problem":
        return Problem(self.spec, self.model, self.step, self.span, exaggeration)

    def with_a_span(self) -> "Problem":
        spec = self.spec
        if spec.horizon:
            return self
        if not self.is_continuous:
            return Problem(spec, self.model, span=STEPS_IN_A_SPAN * self.dt, _systems=self._systems)
        thresholds = sorted(spec.thresholds) if isinstance(spec.thresholds, list) else []
        system, until = self.until_test
        span = natural_span(system, self.observable, thresholds, until, -spec.spin_up)
        if times := self.event_times:  # So that steps can fall on them.
            span = times[0] * 2.0 ** round(math.log2(span / times[0]))
        # Jumps alone need no steps, unless cycles are to end on them.
        return Problem(spec, self.model, span=span * (1 if self.has_step_bias or spec.passage_time else IDLE_STRETCH))

    def with_first_step(self) -> "Problem":
        """In continuous time: the longest step worth trying that the spin-up and the selections fall on."""
        if not self.is_continuous:
            return self
        fewest = self.timescales.fewest_steps(self.system.dynamics.scheme)
        times = self.spec.spin_up, selections_of(self.spec.method), self.event_times
        first = self.with_dt(self.horizon / steps_that_hit(fewest, self.horizon, *times))
        if first.hits_its_events:
            return first
        shortest = min([self.horizon / STEPS_IN_A_SPAN, *self.system.scope.event_periods]) / STEPS_IN_A_SPAN
        shortest = min([shortest, *self.system.scope.event_gaps])
        return self.with_dt(self.horizon / steps_that_hit(max(fewest, self.horizon / shortest), self.horizon, *times))

    @property
    def event_times(self) -> list[float]:
        """Those after 0 that a path can come to, in order. Of an event that repeats, the first."""
        scope = self.system.scope
        return sorted(
            {t for t in (*scope.event_times, *scope.event_periods) if 0 < t <= (self.spec.horizon or math.inf)}
        )

    @property
    def hits_its_events(self) -> bool:
        """Whether steps end at all of their times."""
        return all(math.isclose(time / self.dt, round(time / self.dt), rel_tol=EARLY / 2) for time in self.event_times)

    @property
    def is_continuous(self) -> bool:
        """Whether the question is about continuous time, so that the step is raretail's to choose."""
        return self.spec.dt == "auto"

    @property
    def horizon(self) -> float:
        return self.spec.horizon or self.span

    @property
    def dt(self) -> float:
        return self.step or (self.spec.dt if isinstance(self.spec.dt, int | float) else self.horizon)

    @property
    def steps(self) -> int:
        return round(self.horizon / self.dt)

    @property
    def spin_up_steps(self) -> int:
        return round(self.spec.spin_up / self.dt)

    @property
    def trajectory_steps(self) -> int:
        return self.spin_up_steps + self.steps

    @cached_property
    def _checked(self) -> tuple[System, Node]:
        """Problems that were made from each other share what they can."""
        scheme = self.spec.model.scheme
        observable = self.spec.observable.expression or ""
        if (key := (scheme, self.dt, self.horizon, observable, self.spec.until)) not in self._systems:
            equations = self.model.equations.model_copy(update={"scheme": scheme})
            self._systems[key] = self._built(equations).with_observable(observable)
        return self._systems[key]

    def _built(self, equations: Model) -> System:
        questions = {"observable": self.spec.observable.expression or "", "until": self.spec.until or ""}
        system = build_system(equations, self.dt, self.horizon, questions)
        if not self.exaggeration:
            return system
        amount = self.exaggeration.amount
        (cause,) = (c for c in causes_of(equations, system, -self.spec.spin_up) if c.name == self.exaggeration.cause)
        if cause.jump is not None:
            return build_system(with_a_higher_rate(equations, cause, amount), self.dt, self.horizon, questions)
        if cause.test:
            return with_a_likelier_branch(system, cause, amount)
        return with_a_far_start(system, amount, self.exaggeration.draw)

    @cached_property
    def causes(self) -> list[Cause]:
        """Those that might be rare. Without noise, the first draws are all the chance there is."""
        if not self.traits.has_equations or (self.traits.is_deterministic and not self.spec.passage_time):
            return []
        return causes_of(self.model.equations, self.system, -self.spec.spin_up)

    @property
    def has_skewed_steps(self) -> bool:
        """Whether events draw, or the steps of a map draw from a law that is not a normal one."""
        dynamics = self.system.dynamics
        return self.traits.has_equations and (
            bool(dynamics.event_draws) or dynamics.depends_on(dynamics.step_roots, *SKEWING)
        )

    @cached_property
    def jump_routes(self) -> JumpRoutes:
        """Where jumps alone move a path that has no horizon, they are rare beside the first one."""
        usual_rate = 0.0 if self.spec.horizon or self.has_step_bias else usual_rate_of_jumps(self.system)
        return jump_routes_of(self.model.equations, self.causes, 1 / usual_rate if usual_rate else self.horizon)

    @property
    def system(self) -> System:
        return self._checked[0]

    @property
    def observable(self) -> Node:
        return self._checked[1]

    @cached_property
    def until_test(self) -> tuple[System, Node | None]:
        system = self.system.fork()
        return system, system.expression(self.spec.until, "until", so_far=False) if self.spec.until else None

    @property
    def is_timeless(self) -> bool:
        """Whether `until`, if there is one, is free of t."""
        until = self.until_test[1]
        return not (until and self.system.dynamics.depends_on([until], "t"))

    @property
    def depends_on_time(self) -> bool:
        """As far as can be seen. A Python model's own steps are tried when it runs."""
        method = self.spec.method
        texts = (getattr(method, "score", None) or "", *(getattr(method, "features", None) or []))
        is_forced = self.traits.has_equations and not self.traits.is_autonomous
        is_observed = self.system.dynamics.depends_on([self.observable], "t")
        return (
            is_forced
            or is_observed
            or (self.spec.passage_time is True and any("t" in names_in(text) for text in texts))
        )

    @property
    def is_endless(self) -> bool:
        """Whether a path may stay for any time in a place that few reach, and so decide the answer."""
        return bool(self.spec.passage_time or self.spec.long_run)

    @property
    def always_splits(self) -> bool:
        """Whether each path has a clock of its own, as only splitting allows."""
        return stops_early(self.spec) or isinstance(self.spec.method, Splitting)

    @cached_property
    def switches(self) -> bool:
        """Whether a drift, a noise or an average has a test of the state in it."""
        dynamics = self.system.dynamics
        return has_switches(dynamics, [*dynamics.step_roots, *[self.observable] * self.accumulates])

    @cached_property
    def is_rough(self) -> bool:
        """Whether noise meets something that is not smooth, so that theory gives no order of convergence."""
        dynamics = self.system.dynamics
        if self.traits.is_deterministic or not self.has_step_bias:
            return False
        has_an_edge = any(bound.absorbs for _, bound in self.stepping.bounds)
        return has_events_on_the_way(dynamics) or bool(dynamics.noise_factors and (self.switches or has_an_edge))

    @cached_property
    def may_tie(self) -> bool:
        """Whether many paths can have just the same outcome, as counts do, or paths with no draws at all."""
        dynamics = self.system.dynamics
        roots = [self.observable, *dynamics.step_roots, *(equation.initial for equation in dynamics.equations)]
        is_counted = (
            self.traits.has_jumps
            or bool(dynamics.events or self.model.equations.ensemble)
            or dynamics.depends_on(roots, *STAIRCASES, "poisson", "binomial")
        )
        is_certain = self.traits.is_deterministic and not dynamics.depends_on(roots, "normal", "uniform")
        return is_counted or is_certain or not self.traits.has_equations

    @property
    def has_one_way(self) -> bool:
        """Whether the state is one number, so that no score can do much better than the observable."""
        return sum(node.rows for node in self.traits.state.values()) == 1 and not self.system.memories

    @property
    def is_differential(self) -> bool:
        return self.system.dynamics.scheme != "map"

    @property
    def has_step_bias(self) -> bool:
        """Jumps alone have none, unless the observable has to be followed as it moves with time between them."""
        dynamics = self.system.dynamics
        is_followed = self.spec.observable.over not in ("final", "sum") and dynamics.depends_on([self.observable], "t")
        is_watched = is_followed or not self.is_timeless or has_events_on_the_way(dynamics)
        return self.is_differential and (dynamics.flows or is_watched)

    @cached_property
    def timescales(self) -> Timescales:
        is_followed = self.is_continuous and self.spec.observable.over != "final"
        return Timescales(
            self.system, self.observable, self.spec.spin_up, self.horizon, is_followed, bool(self.spec.horizon)
        )

    @cached_property
    def _missed_forcings(self) -> list[Forcing]:
        """Those with a pulse that falls between steps, where the question is about the equations."""
        forcings = self.timescales.forcings if self.spec.checks.step_bias else []
        return [forcing for forcing in forcings if self.timescales.misses_a_pulse(forcing, self.dt)]

    @property
    def _averaged_forcings(self) -> list[Forcing]:
        """With a `dt` of the user's, the equations are stepped as they stand."""
        averaged = self.timescales.can_be_averaged if self.is_continuous else set()
        return [forcing for forcing in self._missed_forcings if forcing.node in averaged]

    @property
    def refinement_for_pulses(self) -> int:
        """By how much the step would have to shrink to show every pulse that is not averaged. At most 2^20."""
        missed = [forcing for forcing in self._missed_forcings if forcing not in self._averaged_forcings]
        factors = (2**power for power in range(20))
        shown = (f for f in factors if not any(self.timescales.misses_a_pulse(each, self.dt / f) for each in missed))
        return next(shown, 2**20)

    @property
    def twins(self) -> list[TwinKind]:
        """What replays of the job's paths are to check."""
        is_rounded = self.spec.precision == "float32" and self.traits.has_equations
        wanted: dict[TwinKind, bool | None] = {"step": self.spec.checks.step_bias, "rounding": is_rounded}
        return [kind for kind, is_wanted in wanted.items() if is_wanted]

    @cached_property
    def _stepped(self) -> tuple[System, Stepping]:
        system = self.until_test[0].fork()
        system = with_averaged_forcings(system, self._averaged_forcings) if self._averaged_forcings else system
        is_watched = self.is_extreme and "step" in self.twins
        stepping = stepping_of(system, -self.spec.spin_up, self.observable if is_watched else None, self.is_continuous)
        if until := self.until_test[1]:
            stepping = with_until(stepping, system, until, self.observable, self.is_continuous)
        return system, stepping

    @property
    def stepping(self) -> Stepping:
        return self._stepped[1]

    def fork_system(self) -> System:
        """With the constants that a step needs, for further expressions to add theirs to."""
        return self._stepped[0].fork()

    def probed(self, texts: dict[str, str]) -> tuple[System, list[Node]]:
        """Further expressions by their fields, and the system that has their constants."""
        if (key := tuple(texts.items())) not in self._probed:
            system = self.fork_system()
            self._probed[key] = system, [system.expression(text, name) for name, text in texts.items()]
        return self._probed[key]

    @cached_property
    def _probed(self) -> dict[tuple[tuple[str, str], ...], tuple[System, list[Node]]]:
        return {}

    def extreme_limits(self, thresholds: list[float]) -> tuple[float, float]:
        """The value beyond which an extreme has passed every threshold, and that beyond which it is not followed."""
        direction = -1 if self.spec.observable.over == "min" else 1
        if not (self.is_extreme and thresholds):
            return direction * math.inf, direction * math.inf
        last = direction * max(direction * threshold for threshold in thresholds)
        start = value_at(self.system, self.observable, initial_state(self.system, -self.spec.spin_up), 0.0)
        distance = max(abs(last - start) if math.isfinite(start) else 0.0, abs(last)) or 1.0
        decided = math.nextafter(last, -direction * math.inf) if self.spec.inclusive and self.is_first_passage else last
        return decided, last + direction * (
            FOLLOWED_BY_JUMPS if self.traits.has_jumps else FOLLOWED_DISTANCES
        ) * distance

    @cached_property
    def traits(self) -> Traits:
        return self.model.traits(self.system, self.observable)

    @property
    def is_first_passage(self) -> bool:
        """Whether the event is that an extreme passes a bound: a maximum above, or a minimum below."""
        return is_first_passage(self.spec)

    @property
    def is_survival(self) -> bool:
        """Whether the event is that an extreme does not: a maximum below, or a minimum above."""
        return self.is_extreme and not self.is_first_passage

    @property
    def is_extreme(self) -> bool:
        return self.spec.observable.over in ("max", "min")

    @property
    def accumulates(self) -> bool:
        return self.spec.observable.over in ("mean", "sum")

    def shares_in_time(self) -> NDArray[np.float64]:
        """Of the observable at each step, from the start of the spin-up, in a mean or a sum."""
        shares = np.zeros(self.trajectory_steps + 1)
        shares[self.spin_up_steps + 1 :] = 1
        if self.spec.observable.over == "mean":
            shares[[self.spin_up_steps, -1]] = 0.5
            shares /= self.steps
        return shares

    @property
    def default_score(self) -> str:
        return "so_far" if self.accumulates else self.spec.observable.expression or ""
