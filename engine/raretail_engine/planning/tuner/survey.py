"""Stage 1. Plain trajectories show whether selection has anything to offer."""

import math
from enum import Enum, auto

import numpy as np

from raretail_engine.models.problem import Problem
from raretail_engine.planning.tuner.design import rounded
from raretail_engine.planning.tuner.features import MAX_LISTED_SITES, Units, mean_of_product, mean_square
from raretail_engine.planning.tuner.goals import goal
from raretail_engine.planning.tuner.learning import ROUNDING
from raretail_engine.planning.tuner.pilots import NOISY_STOPS, PARTICLES_PER_RUN, REACHED, Pilots
from raretail_engine.planning.tuner.scores import Scores
from raretail_engine.spec.method import BruteForce, FixedMethod, Genealogical
from raretail_engine.spec.rules import Learned
from raretail_engine.storage.plan import Group

NEVER_SELECT = 1e-9  # As a threshold on the effective sample size.
# From these probabilities on, brute force is the cheaper. Tuning costs more in chaos, and gains less.
NOISY_COMMON = 0.02
DETERMINISTIC_COMMON = 0.002
# A variable is standardised if its mean is this many spreads from 0, or its spread this many decades from 1.
LARGEST_OFFSET = 300
DECADES = 8
# The observable's correlation from stop to stop: below the first, stops are added to bring it to the second.
FORGETFUL = 0.85
REMEMBERING = 0.93
FORGOTTEN = 0.01
MOST_STOPS = 2048
MORE_OFTEN = 8
LOOKS = 8  # Pilots that starting again must be able to afford.
FORESEEABLE = 0.95  # The share of the outcome's spread that the first stop foretells.
# Brute force: trajectories shorter than this come in larger runs, and the budget holds at least so many runs.
SHORT_TRAJECTORY_STEPS = 64
RUNS_AFFORDED = 40
RARE_RUN_STEPS = 4_000_000
MOST_PARTICLES = 50_000
MAX_PATH_TIMES = 16


class WhyBruteForce(Enum):
    COMMON = auto()
    ONE_STEP = auto()
    NO_SPREAD = auto()
    START_DECIDES = auto()
    NO_HARMLESS_NOISE = auto()
    NOISE_FEEDS_THE_EVENT = auto()
    SELECTION_LOST = auto()
    UNEVEN_WEIGHTS = auto()


def plain_trajectories(pilots: Pilots, noise: float = 0.0) -> Group:
    """They keep their features, but the effective sample size never calls for a selection."""
    idle = Learned(features=pilots.features, coefficients=[[0.0] * len(pilots.features)] * pilots.stops)
    method = Genealogical(weights=[idle], selections=pilots.selections, ess_threshold=NEVER_SELECT, clone_noise=noise)
    return pilots.traced(method, pilots.size, tentative=False)


def sizes_of(pilots: Pilots, name: str) -> tuple[float, list[float]]:
    """At the survey's end: a variable's mean, and the spread of each site, or of all where only moments are known."""
    units = pilots.units
    last = dict(zip(pilots.features, pilots.history(pilots.survey)[-1].features, strict=True))
    sites = min(pilots.problem.system.variables[name].rows, MAX_LISTED_SITES)
    texts = (units.standard(pilots.problem.system.site_of(name, site)) for site in range(sites))
    if listed := [last[text] for text in texts if text in last]:
        mean = float(np.mean(listed))
        spreads = [float(values.std()) for values in listed]
    elif (square := mean_square(name, units, pilots.problem)) in last:
        means = last[mean_of_product(name, units)]
        mean = float(means.mean())
        variance = last[square].mean() - mean**2
        # Beside a large mean that difference is all rounding. The sites' mean then still shows their scale.
        spreads = [math.sqrt(variance) if variance > ROUNDING * mean**2 else float(means.std())]
    else:
        return 0.0, []
    return units.undone(name, mean), [units.scale(name) * spread for spread in spreads]


def _units(pilots: Pilots) -> Units:
    found = {}
    for name in pilots.problem.traits.state:
        mean, spreads = sizes_of(pilots, name)
        spread = max(spreads, default=0.0)
        if spread > ROUNDING * abs(mean) and (abs(mean) > LARGEST_OFFSET * spread or abs(math.log10(spread)) > DECADES):
            found[name] = (mean, rounded(spread, 2))
    return Units(found)


def _stops_for_the_memory(pilots: Pilots) -> int:
    """For an extreme or an average, the observable must not forget much between two stops."""
    problem = pilots.problem
    if problem.spec.observable.over == "final" or problem.traits.is_deterministic:
        return 0
    later = pilots.history(pilots.survey)[pilots.stops // 2 :]
    values = np.array([now.features[0] - now.features[0].mean() for now in later])
    values /= np.abs(values).max() or 1.0
    correlation = (values[1:] * values[:-1]).mean() / (np.square(values).mean() or math.inf)
    if correlation > FORGETFUL or not values.any() or pilots.stops in (problem.steps, MOST_STOPS):
        return 0
    return min(math.ceil(pilots.stops * math.log(max(correlation, FORGOTTEN)) / math.log(REMEMBERING)), MOST_STOPS)


def look_closer(pilots: Pilots) -> None:
    """Surveys again if the first survey's features or stops would not do to learn from."""
    units = pilots.units if pilots.units.of_variables else _units(pilots)
    stops = _stops_for_the_memory(pilots)
    if (units != pilots.units or stops) and pilots.can_afford(pilots.size):
        pilots.look_again(units, stops or pilots.wanted_stops)
        pilots.survey = pilots.run(lambda: plain_trajectories(pilots))


def is_in_plain_units(pilots: Pilots) -> bool:
    return not _units(pilots).of_variables


def look_closely(pilots: Pilots) -> bool:
    """As `look_closer`, after a quick look too. Says whether there is a new survey."""
    before = pilots.survey
    if pilots.is_looking_quickly and pilots.can_afford(pilots.size):
        pilots.look_again(_units(pilots), NOISY_STOPS)
        pilots.survey = pilots.run(lambda: plain_trajectories(pilots))
    look_closer(pilots)
    return pilots.survey != before


def look_more_often(pilots: Pilots) -> bool:
    """Surveys again with more stops, if there can be. The last of the way to an extreme may be far quicker than
    anything that plain paths show."""
    problem = pilots.problem
    is_of_use = problem.is_first_passage and not problem.traits.is_deterministic
    if not (is_of_use and pilots.stops < min(problem.steps, MOST_STOPS) and pilots.can_afford(LOOKS * pilots.size)):
        return False
    pilots.look_again(pilots.units, min(MORE_OFTEN * pilots.stops, MOST_STOPS))
    pilots.survey = pilots.run(lambda: plain_trajectories(pilots))
    return True


def _start_decides(pilots: Pilots, scores: Scores) -> bool:
    """Whether the outcome can be foreseen from the first stop, as it cannot in chaos."""
    forecast = scores.from_the_survey("forecast").scores[1].of(pilots.history(pilots.survey)[1])
    return bool(forecast.std() > FORESEEABLE * pilots.outcomes(pilots.survey).std())


def survey(pilots: Pilots, scores: Scores) -> WhyBruteForce | None:
    outcomes = pilots.outcomes(pilots.run(lambda: plain_trajectories(pilots)))
    is_deterministic = pilots.problem.traits.is_deterministic
    common = DETERMINISTIC_COMMON if is_deterministic else NOISY_COMMON
    if np.count_nonzero(outcomes > goal(pilots, pilots.survey)) >= min(
        max(REACHED, common * len(outcomes)), len(outcomes)
    ):
        return WhyBruteForce.COMMON
    if pilots.stops == 1:
        return WhyBruteForce.ONE_STEP
    if not np.ptp(outcomes):
        return WhyBruteForce.NO_SPREAD
    if is_deterministic and not pilots.auto.clone_noise:
        look_closer(pilots)
        if _start_decides(pilots, scores):
            return WhyBruteForce.START_DECIDES
    return None


def path_times(problem: Problem) -> int:
    """For a method with no selections of its own."""
    return min(problem.steps, MAX_PATH_TIMES)


def brute_force(pilots: Pilots, why: WhyBruteForce) -> FixedMethod:
    problem = pilots.problem
    wanted = PARTICLES_PER_RUN * max(1, SHORT_TRAJECTORY_STEPS // problem.trajectory_steps)
    if why is not WhyBruteForce.COMMON:
        wanted = max(wanted, min(RARE_RUN_STEPS // problem.trajectory_steps, MOST_PARTICLES))
    particles = max(1, min(wanted, pilots.trajectories // RUNS_AFFORDED))
    return pilots.fitted(
        Group(role="estimate", method=BruteForce(particles=particles, selections=path_times(problem)))
    ).method
