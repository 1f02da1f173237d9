"""What the survey of plain trajectories shows: the units and stops to learn with, and whether selection can help."""

import math
from dataclasses import replace

import numpy as np

from raretail_engine.planning.learning.design import rounded
from raretail_engine.planning.learning.features import MAX_LISTED_SITES, Units, mean_of_product, mean_square
from raretail_engine.planning.learning.pilots import NOISY_STOPS, Pilots
from raretail_engine.planning.learning.regression import ROUNDING
from raretail_engine.planning.learning.scores import Scores

# A variable is standardised if its mean is this many spreads from 0, or its spread this many decades from 1.
LARGEST_OFFSET = 300
DECADES = 8
# The observable's correlation from stop to stop: below the first, stops are added to bring it to the second.
FORGETFUL = 0.85
REMEMBERING = 0.93
FORGOTTEN = 0.01
MOST_STOPS = 2048
MORE_OFTEN = 8  # Times the stops, and the pilots that the budget must then afford.
FORESEEABLE = 0.95  # The share of the outcome's spread that the first stop foretells.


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


def units_of(pilots: Pilots) -> Units:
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


def looking_closely(pilots: Pilots) -> Pilots:
    """With a new survey, if the first one's features or stops would not do to learn from."""
    if pilots.is_quick and (closer := replace(pilots, units=units_of(pilots), more_stops=NOISY_STOPS)).can_survey():
        pilots = closer
    units = pilots.units if pilots.units.of_variables else units_of(pilots)
    closer = replace(pilots, units=units, more_stops=_stops_for_the_memory(pilots) or pilots.more_stops)
    return closer if closer.can_survey() else pilots


def looking_more_often(pilots: Pilots) -> Pilots | None:
    """The last of the way to an extreme may be far quicker than anything that plain paths show."""
    problem = pilots.problem
    is_of_use = problem.is_first_passage and not problem.traits.is_deterministic
    closer = replace(pilots, more_stops=min(MORE_OFTEN * pilots.stops, MOST_STOPS))
    return (
        closer
        if is_of_use and pilots.stops < min(problem.steps, MOST_STOPS) and closer.can_survey(MORE_OFTEN)
        else None
    )


def obstacle_to_selection(pilots: Pilots) -> str | None:
    if pilots.stops == 1:
        return "one time step leaves no room for a selection"
    if not np.ptp(pilots.surveyed):
        return "every pilot path ended alike, which leaves nothing to select by"
    if not pilots.problem.traits.is_deterministic or pilots.clone_noise:
        return None
    pilots = looking_closely(pilots)
    forecast = Scores(pilots).from_the_survey("forecast").scores[1].of(pilots.history(pilots.survey)[1])
    if forecast.std() > FORESEEABLE * pilots.surveyed.std():
        return "the start decides the outcome, so clones would part only by the bias of their noise"
    return None
