"""Chooses a scheme and a first step from the rates at the initial state, and says when a step is unstable."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from raretail_engine.equations.interpreter import Array
from raretail_engine.equations.schemes.forcing import MOST_NUMBERS, Forcing, Window
from raretail_engine.equations.schemes.implicit import MAX_IMPLICIT_ROWS
from raretail_engine.equations.schemes.stability import Rates, rates_at
from raretail_engine.equations.schemes.start import initial_state, interpreter_at, usual_rate_of_jumps
from raretail_engine.equations.schemes.stepping import SCHEMES
from raretail_engine.equations.structure import (
    comparisons_in_events,
    forcings,
    has_additive_noise,
    has_linear_drift,
    is_noiseless,
)
from raretail_engine.equations.system import System, has_a_matrix_in_its_noise
from raretail_engine.equations.tree import Node

FEWEST_STEPS = 64  # Selection needs these, whatever accuracy needs.
FEWEST_STEPS_OF_JUMPS = 32  # Lanes wait for each other at the end of each, and a pilot finds if more are needed.
# In rate times step. Up to the first, an explicit scheme of order 2 has a variance within 2%; rk4 is stable to 2.8.
RESOLVED = 0.25
RK4_RESOLVED = 2.0
EXPLICIT_LIMIT = 1.0
CHEAP_IMPLICIT_ROWS = 32  # Up to here, multiplying by a matrix costs about as much as drawing the noise.
MOST_RK4_STEPS = 4096  # Beyond these, a stiff model without noise is better off with the implicit scheme.
# The trapezoidal rule damps a mode that is far too fast only by exp(-4 steps / (rate step)).
STEPS_PER_STIFFNESS = 10
STEPS_PER_DELAY = 2
MOST_JUMPS_IN_A_STEP = 10_000
STEPS_IN_A_BURST = 24
# A forcing is resolved when straight lines between steps miss it by this share of its spread.
FORCING_ERROR = 0.03
PULSE_ERROR = 0.1  # The same, where it is looked at closely enough to show every pulse.
MOST_PULSE_STEPS = 2**18
MOST_FORCING_STEPS = 2**14
# A scheme is unstable if over the whole time it leaves a mode this much larger than the equations do.
TOLERATED_EXCESS = 0.05


@dataclass(frozen=True)
class Timescales:
    system: System
    observable: Node
    spin_up: float
    horizon: float
    is_followed: bool = True  # Whether the observable counts before the end.
    has_an_end: bool = True  # Otherwise `horizon` only stands in for one.

    @cached_property
    def rates(self) -> Rates:
        return rates_at(self.system, initial_state(self.system, -self.spin_up), -self.spin_up)

    @property
    def fastest(self) -> float:
        return float(np.abs(self.rates).max())

    def allows_implicit(self, dt: float) -> bool:
        """Its matrix is for one length of step, and has a pole where a mode grows too fast."""
        dynamics = self.system.dynamics
        is_suited = dynamics.rows <= MAX_IMPLICIT_ROWS and not (dynamics.jumps or has_a_matrix_in_its_noise(dynamics))
        return is_suited and self.rates.real.max() * dt < 1

    def _explicit(self) -> str:
        if is_noiseless(self.system):
            return "rk4"
        if has_additive_noise(self.system.dynamics):
            return "heun"
        return "euler" if has_a_matrix_in_its_noise(self.system.dynamics) else "weak2"

    def scheme_for(self, dt: float) -> str:
        explicit = self._explicit()
        dynamics = self.system.dynamics
        is_stiff = self.fastest * dt > (RK4_RESOLVED if explicit == "rk4" else RESOLVED)
        is_cheap = explicit == "heun" and dynamics.rows <= CHEAP_IMPLICIT_ROWS and has_linear_drift(dynamics)
        return "implicit" if self.allows_implicit(dt) and (is_stiff or (is_cheap and self.fastest)) else explicit

    def scheme_for_any_step(self) -> str:
        """The implicit scheme only where longer steps can repay its matrix."""
        explicit = self._explicit()
        dt = self.horizon / self.fewest_steps("implicit")
        rows = self.system.dynamics.rows
        if explicit == "rk4" and self.fewest_steps(explicit) <= MOST_RK4_STEPS:
            return explicit
        repays = rows <= CHEAP_IMPLICIT_ROWS or self.fastest * dt > rows * RESOLVED
        return self.scheme_for(dt) if repays else explicit

    @cached_property
    def forcings(self) -> list[Forcing]:
        """Those of the steps, of events' tests, and of an observable that is followed all the time."""
        dynamics = self.system.dynamics
        roots = [*dynamics.step_roots, *[self.observable] * self.is_followed]
        tests = comparisons_in_events(dynamics)
        kinds = {node: Window if node in tests else Forcing for node in forcings(dynamics, tests)}
        kinds |= dict.fromkeys(forcings(dynamics, roots), Forcing)
        return [kind(self.system, node, -self.spin_up, self.horizon) for node, kind in kinds.items()]

    @cached_property
    def can_be_averaged(self) -> set[Node]:
        """Only a drift adds its forcing up, and only over whole steps, which jumps would cut short."""
        dynamics = self.system.dynamics
        others = [*dynamics.noise_factors, *comparisons_in_events(dynamics), *[self.observable] * self.is_followed]
        elsewhere = forcings(dynamics, others)
        of_drifts = forcings(dynamics, [equation.change for equation in dynamics.equations])
        return {
            node for node in of_drifts if self.has_an_end and not (node.size or dynamics.jumps or node in elsewhere)
        }

    @cached_property
    def _steps_for_the_forcing(self) -> int:
        """A pulse that will be averaged need not be resolved."""
        steps = FEWEST_STEPS if self.system.dynamics.flows or self.forcings else FEWEST_STEPS_OF_JUMPS
        for forcing in self.forcings:
            while (
                steps < MOST_FORCING_STEPS
                and forcing.missed_by(self.horizon / steps, forcing.even_times) > FORCING_ERROR
            ):
                steps *= 2
            is_needed = forcing.node not in self.can_be_averaged
            while is_needed and steps < MOST_PULSE_STEPS and self.misses_a_pulse(forcing, self.horizon / steps):
                steps *= 2
        return steps

    @staticmethod
    def misses_a_pulse(forcing: Forcing, dt: float) -> bool:
        return forcing.missed_by(dt, forcing.times) > PULSE_ERROR

    @cached_property
    def jumps_by_then(self) -> Array | None:
        """Where rates vary in time: the share of the jumps that has come by each of many evenly spaced times, if the
        state stayed as it starts."""
        dynamics = self.system.dynamics
        if not (dynamics.jumps and dynamics.depends_on(list(dynamics.jumps.rates), "t")):
            return None
        count = max(2, min(MOST_FORCING_STEPS, MOST_NUMBERS // dynamics.jumps.rows))
        state = initial_state(self.system, -self.spin_up)[:, None]
        evaluate = interpreter_at(self.system, state, (np.arange(count) + 0.5) * self.horizon / count)
        total = sum((evaluate(rate)[0].sum(axis=0) for rate in dynamics.jumps.rates), np.zeros(count))
        reached = np.cumsum(np.nan_to_num(total, posinf=0).clip(0, 1e100))
        return reached / reached[-1] if reached[-1] else None

    def _steps_for_jumps(self) -> float:
        """No step may hold a burst, which selection could not split, or so many jumps that a run could not pause."""
        shares = self.jumps_by_then
        for_bursts = 0 if shares is None else np.diff(shares, prepend=0).max() * len(shares) * STEPS_IN_A_BURST
        for_pauses = usual_rate_of_jumps(self.system) * self.horizon / MOST_JUMPS_IN_A_STEP
        return min(max(for_bursts, for_pauses), MOST_FORCING_STEPS)

    def fewest_steps(self, scheme: str) -> float:
        """Enough to be stable, and to follow every oscillation, growth and forcing. Pilots find what accuracy needs."""
        rates = self.rates * self.horizon
        lasting = np.abs(rates[np.abs(rates.imag) + rates.real >= 0]).max(initial=0)
        fastest = self.fastest * self.horizon
        stable = math.sqrt(STEPS_PER_STIFFNESS * fastest) if scheme == "implicit" else fastest / EXPLICIT_LIMIT
        for_delays = (
            STEPS_PER_DELAY * self.horizon / min((delay for _, delay in self.system.scope.delays), default=math.inf)
        )
        return max(self._steps_for_the_forcing, float(lasting) / RESOLVED, stable, for_delays, self._steps_for_jumps())

    def unstable_rate(self, scheme: str, dt: float) -> complex | None:
        """The rate of a mode that the equations damp or keep, but that the scheme amplifies or leaves ringing."""
        rates = self.rates[self.rates.real * self.horizon <= TOLERATED_EXCESS]
        steps = (self.horizon + self.spin_up) / dt
        with np.errstate(all="ignore"):
            left = np.abs(SCHEMES[scheme].amplification(rates * dt)) ** steps
            excess = np.nan_to_num(left - np.exp(rates.real * dt * steps), nan=np.inf)
        return complex(rates[np.argmax(excess)]) if (excess > TOLERATED_EXCESS).any() else None
