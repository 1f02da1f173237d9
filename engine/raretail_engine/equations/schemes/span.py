"""A time that stands in for the horizon where there is none, so that a first step can be chosen as usual."""

import math
from dataclasses import replace

import numpy as np

from raretail_engine.equations.algebra import Algebra
from raretail_engine.equations.schemes.stability import rates_at
from raretail_engine.equations.schemes.start import initial_state, interpreter_at, usual_rate_of_jumps
from raretail_engine.equations.schemes.until import margins_of
from raretail_engine.equations.schemes.watching import covariance, effects_of_noises
from raretail_engine.equations.system import System
from raretail_engine.equations.tree import Node

TIME_SCALES = 16  # In the span.
TIME_SCALES_TO_COVER = 8  # A distance that matters.
JUMPS_IN_A_TIME_SCALE = 16
CLIMB_POINTS = 64
STEEPEST_CLIMB = 5  # The squared drift over the squared noise, in a time scale.
MOST_FOR_A_CLIMB = 16  # Times the rate at the start. A threshold may be out of all reach.


def _time_to_cover(system: System, root: Node, level: float, start: float) -> float:
    """From the root's first value to the level, by its drift or by its noise. 0 if neither moves it."""
    algebra = Algebra(system.dynamics)
    effects = effects_of_noises(algebra, root)
    variance = covariance(effects, effects).node
    system = replace(system, dynamics=replace(system.dynamics, lets=tuple(algebra.lets)))
    state = initial_state(system, start)[:, None]
    evaluate = interpreter_at(system, state, start)
    drift = np.concatenate([np.broadcast_to(evaluate(e.change)[0][:, 0], e.rows) for e in system.dynamics.equations])
    value, speed = interpreter_at(system, state, start, drift[None])(root)
    with np.errstate(all="ignore"):
        distance = np.abs(level - value).sum()
        by_drift = math.inf if speed is None else distance / np.abs(speed).sum()
        time = float(np.fmin(by_drift, distance**2 / evaluate(variance)[0].sum()))
    return time if math.isfinite(time) else 0.0


def steepest_climb(system: System, observable: Node, threshold: float, start: float) -> float:
    """For a single variable: the squared drift over the squared noise. In a longer time than one over this, a step
    against the drift is itself a rare event."""
    (equation, *others) = system.dynamics.equations
    if others or observable != equation.variable or not equation.noises:
        return 0.0
    (first,) = initial_state(system, start)
    evaluate = interpreter_at(system, np.linspace(first, threshold, CLIMB_POINTS)[None], start)
    with np.errstate(all="ignore"):
        against = np.maximum(evaluate(equation.change)[0] * np.sign(first - threshold), 0)
        rates = against**2 / sum(evaluate(noise.factor)[0] ** 2 for noise in equation.noises)
    return float(np.nan_to_num(rates, posinf=0).max())


def natural_span(system: System, observable: Node, thresholds: list[float], until: Node | None, start: float) -> float:
    """A power of two."""
    algebra = Algebra(system.dynamics)
    goals = [(margin.node, 0.0) for margin, _ in margins_of(algebra, until)] if until else []
    ends = sorted({*thresholds[:1], *thresholds[-1:]})
    goals += [(observable, threshold) for threshold in ends]
    with_margins = replace(system, dynamics=replace(system.dynamics, lets=tuple(algebra.lets)))
    to_cover = max((_time_to_cover(with_margins, root, level, start) for root, level in goals), default=0.0)
    usual = float(np.abs(rates_at(system, initial_state(system, start), start)).max())
    climbs = [steepest_climb(system, observable, level, start) for level in ends]
    rates = (
        usual,
        TIME_SCALES_TO_COVER / to_cover if to_cover else 0.0,
        usual_rate_of_jumps(system) / JUMPS_IN_A_TIME_SCALE,
        *(min(climb / STEEPEST_CLIMB, MOST_FOR_A_CLIMB * usual) for climb in climbs),
    )
    fastest = min(max(max(rates) or 1.0, 1e-90), 1e90)
    return 2.0 ** round(math.log2(TIME_SCALES / fastest))
