"""In chaos a regression on the state foresees little, but the equations themselves foresee much.

So particles are scored by where they will be once a small noise has had the time to grow. Clones are then made before
the event builds, and not after, when it is too late for them to part.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.models.problem import Problem
from raretail_engine.planning.learning.design import TIME_DIGITS, rounded
from raretail_engine.planning.learning.features import state_as_scalars
from raretail_engine.planning.learning.pilots import DETERMINISTIC_STOPS, NEVER_SELECT, LookAhead, Pilots
from raretail_engine.planning.learning.regression import Floats
from raretail_engine.planning.learning.scores import Scores
from raretail_engine.spec.method import Genealogical
from raretail_engine.spec.rules import Learned
from raretail_engine.storage.plan import Group

PROBE_PARTICLES = 256
PROBE_SPACING = 1.3  # From one kick's time before the horizon to the next's.
# The look lasts until a kick has moved the outcome this many times as far as at once, within shares of its spread.
GROWTH = 8.0
LEAST_MOVE = 0.12
LARGEST_MOVE = 0.6
FEWEST_STEPS = 4
# Selections are apart by the first share of the look, or by the second of the time left if that is more.
OF_THE_LOOK = 0.13
OF_THE_TIME_LEFT = 0.14
LAST_SELECTION = 0.42  # Of the look, before the horizon. Later clones would not part.
MOST_SELECTIONS = 48
LEAST_DENSITY = 0.45  # So that no kick is as large as those that were tried.
SUDDEN_LOOKS = 1.5  # An event that can be foreseen for no more than so many looks gets all the noise...
SLOW_LOOKS = 2.5  # ...and beyond so many, it is not sudden.
SLOWNESS_POWER = 0.75
PILOTS_NEEDED = 8  # That the budget must afford. A pilot that looks ahead is smaller, but costs several times as much.


def _times(problem: Problem, steps_left: list[int]) -> list[float]:
    return [rounded((problem.steps - left) * problem.dt, TIME_DIGITS) for left in sorted(set(steps_left), reverse=True)]


def _probe(pilots: Pilots, noise: float) -> Group:
    """Kicks ever nearer the horizon, with a look at the outcome between any two."""
    problem = pilots.problem
    kicks = math.ceil(math.log(problem.steps, PROBE_SPACING))
    times = _times(problem, [min(round(PROBE_SPACING**k), problem.steps - 1) for k in range(kicks)])
    method = Genealogical(
        weights=[Learned(features=pilots.features[:1], coefficients=[[0.0]] * len(times))],
        selections=times,
        ess_threshold=NEVER_SELECT,
        clone_noise=noise,
        perturb="all",
        look_ahead=problem.horizon,
    )
    return pilots.traced(method, PROBE_PARTICLES)


class _Parting(NamedTuple):
    """How far a kick moves the outcome, in shares of its spread, with so many steps left to do it in."""

    steps_left: NDArray[np.int64]
    moves: Floats

    @property
    def is_chaotic(self) -> bool:
        return bool(0 < self.moves[0] < min(GROWTH * self.moves[0], LARGEST_MOVE) <= self.moves[-1])

    def look(self, share: float = 1.0) -> int:
        """In steps, for kicks that are this share of the probe's."""
        wanted = min(max(GROWTH * self.moves[0], LEAST_MOVE / share), LARGEST_MOVE)
        return round(float(np.interp(math.log(wanted), np.log(self.moves), self.steps_left)))


def _parting(pilots: Pilots, noise: float) -> _Parting | None:
    probe = pilots.run("how fast clones part", lambda: _probe(pilots, noise), PILOTS_NEEDED * pilots.size)
    if probe is None or pilots.frontier(probe) == -math.inf:
        return None
    foreseen = np.array([now.features[0] for now in pilots.history(probe)[1:]])
    moves = np.diff(foreseen, axis=0).std(axis=1) / (foreseen[-1].std() or 1.0)
    steps_left = pilots.problem.steps - np.array(pilots.stop_steps(probe)[1:-1])
    return _Parting(steps_left[::-1], np.maximum.accumulate(moves[::-1]))


def _steps_left(problem: Problem, look: int, foreseeable: int) -> list[int]:
    """At each selection, from the last back."""
    earliest = min(foreseeable + look, problem.steps - 1)
    found = [math.ceil(LAST_SELECTION * look)]
    while (left := found[-1] + max(round(max(OF_THE_LOOK * look, OF_THE_TIME_LEFT * found[-1])), 1)) <= earliest:
        found.append(left)
    return found[:MOST_SELECTIONS]


def _share_of_the_noise(problem: Problem, look: int, foreseeable: int) -> float:
    """The noise was bounded at evenly spaced stops, and its bias goes with the variance that it adds in a given time.

    An event that builds over many looks gives clones time enough to part, and so gets less.
    """
    steps_left = _steps_left(problem, look, foreseeable)
    density = problem.steps / DETERMINISTIC_STOPS * len(steps_left) / steps_left[-1]
    slowness = max(foreseeable / look / SUDDEN_LOOKS, 1)
    return 1 / math.sqrt(max(density, LEAST_DENSITY)) / math.pow(slowness, SLOWNESS_POWER)


def looking_ahead(pilots: Pilots) -> Pilots:
    """Pilots that look ahead, with the noise that suits that; or the same, if the job would gain nothing."""
    problem = pilots.problem
    # A small system's attractor is thin, and kicks to every particle throw too many off it.
    is_large = not state_as_scalars(problem)
    is_suited = is_large and problem.spec.observable.over == "final" and not problem.traits.takes_segments
    parting = _parting(pilots, pilots.clone_noise) if is_suited and problem.steps > FEWEST_STEPS else None
    if not (parting and parting.is_chaotic and parting.look() >= FEWEST_STEPS):
        return pilots
    foreseeable = problem.steps - pilots.stop_steps(pilots.survey)[Scores(pilots).useful_stops(pilots.survey)[0]]
    share = _share_of_the_noise(problem, parting.look(), foreseeable)
    look = parting.look(share)
    selections = _times(problem, _steps_left(problem, look, foreseeable))
    found = LookAhead(rounded(look * problem.dt, TIME_DIGITS), selections, is_sudden=foreseeable < SLOW_LOOKS * look)
    return replace(pilots, look_ahead=found, chosen_noise=rounded(share * pilots.clone_noise, 2))
