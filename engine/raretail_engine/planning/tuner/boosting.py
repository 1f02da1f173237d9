"""For jumps: two tunings that learn nothing, and so cannot be misled by what the pilots never saw.

One rare jump, or one very large one, may make the event. Selection alone cannot follow that, but boosted jumps can.
"""

import math
from dataclasses import dataclass
from functools import partial

from raretail_engine.plan import Group
from raretail_engine.planning.tuner.aim import particles_for
from raretail_engine.planning.tuner.pilots import Pilots
from raretail_engine.planning.tuner.survey import NEVER_SELECT, path_times
from raretail_engine.spec.method import Genealogical
from raretail_engine.spec.rules import Exponential, Flat

TRIAL_SIZE = 2  # Times a pilot's.
LEAST_FAMILIES = 8  # For a trial to be chosen.


@dataclass(frozen=True)
class Boosted:
    method: Genealogical
    pilot: int
    paths_per_family: float

    @property
    def selects(self) -> bool:
        return self.method.ess_threshold is None


def _trial(pilots: Pilots, method: Genealogical) -> Group:
    sized = method.model_copy(update={"particles": pilots.size, "replicas": TRIAL_SIZE})
    return pilots.fitted(Group(role="pilot", method=sized, tentative=True))


def try_boosts(pilots: Pilots, threshold: float) -> list[Boosted]:
    """Boosted jumps alone, and with particles spread evenly over the observable."""
    if not pilots.problem.traits.has_jumps:
        return []
    times = path_times(pilots.problem)
    methods = [
        Genealogical(weights=[Exponential(c=0)], selections=times, ess_threshold=NEVER_SELECT, boost_jumps=True),
        Genealogical(weights=[Flat()], selections=pilots.selections, boost_jumps=True),
    ]
    trials = []
    for method in methods:
        if not pilots.can_afford(TRIAL_SIZE * pilots.size):
            break
        pilot = pilots.run(partial(_trial, pilots, method))
        if pilots.frontier(pilot) == -math.inf:
            continue
        found = pilots.evidence.pooled(pilot, [threshold])[0]
        per_path = found.families / (TRIAL_SIZE * pilots.size)
        sized = method.model_copy(update={"particles": particles_for(per_path or 1e-9, pilots.trajectories)})
        fitted = pilots.fitted(Group(role="estimate", method=sized)).method
        assert isinstance(fitted, Genealogical)
        trials.append(Boosted(fitted, pilot, 1 / per_path if found.reached else math.inf))
    return trials


def better_than(trials: list[Boosted], paths_per_family: float, pilots: Pilots) -> Boosted | None:
    """A trial with few families is believed only if the learned tuning found nothing at all."""
    best = min(trials, key=lambda trial: trial.paths_per_family, default=None)
    if best is None or best.paths_per_family >= paths_per_family:
        return None
    is_believed = TRIAL_SIZE * pilots.size >= LEAST_FAMILIES * best.paths_per_family or paths_per_family == math.inf
    return best if is_believed else None
