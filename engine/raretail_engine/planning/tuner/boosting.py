"""For jumps: two tunings that learn nothing, and so cannot be misled by what the pilots never saw.

One rare jump, or one very large one, may make the event. Selection alone cannot follow that, but boosted jumps can.
"""

import math
from dataclasses import dataclass
from functools import partial

from raretail_engine.planning.tuner.aim import particles_for
from raretail_engine.planning.tuner.pilots import Pilots
from raretail_engine.planning.tuner.survey import NEVER_SELECT, path_times
from raretail_engine.spec.method import Genealogical
from raretail_engine.spec.rules import Exponential, Flat
from raretail_engine.storage.plan import Group

TRIAL_SIZE = 2  # Times a pilot's.
ENOUGH_FAMILIES = 8  # With these, going on as the trial did costs about as much as learning to do better.


@dataclass(frozen=True)
class Boosted:
    method: Genealogical
    pilot: int
    families: float
    paths: int

    @property
    def paths_per_family(self) -> float:
        return self.paths / self.families if self.families else math.inf

    @property
    def is_good_enough(self) -> bool:
        return self.families >= ENOUGH_FAMILIES

    @property
    def selects(self) -> bool:
        return self.method.ess_threshold is None


def _trial(pilots: Pilots, method: Genealogical) -> Group:
    sized = method.model_copy(update={"particles": pilots.size, "replicas": TRIAL_SIZE})
    return pilots.fitted(Group(role="pilot", method=sized, tentative=True))


def try_boosts(pilots: Pilots, level: float) -> list[Boosted]:
    """With particles spread evenly over the observable; and without selection, where one jump may do it all."""
    jumps = pilots.problem.system.dynamics.jumps
    if not (jumps and math.isfinite(level)):
        return []
    threshold = pilots.evidence.sign * level
    times = path_times(pilots.problem)
    methods = [
        Genealogical(weights=[Flat()], selections=pilots.selections, boost_jumps=True),
        Genealogical(weights=[Exponential(c=0)], selections=times, ess_threshold=NEVER_SELECT, boost_jumps=True),
    ]
    trials: list[Boosted] = []
    for method in methods:
        if any(trial.is_good_enough for trial in trials) and not any(jumps.has_draws):
            break
        if not pilots.can_afford(TRIAL_SIZE * pilots.size):
            break
        pilot = pilots.run(partial(_trial, pilots, method))
        if pilots.frontier(pilot) == -math.inf:
            continue
        found = pilots.evidence.pooled(pilot, [threshold])[0]
        paths = TRIAL_SIZE * pilots.size
        per_path = max(found.families, 1) / paths
        sized = method.model_copy(update={"particles": particles_for(per_path, pilots.trajectories)})
        fitted = pilots.fitted(Group(role="estimate", method=sized)).method
        assert isinstance(fitted, Genealogical)
        trials.append(Boosted(fitted, pilot, found.families, paths))
    return trials


def best_of(trials: list[Boosted]) -> Boosted | None:
    return min((trial for trial in trials if trial.families), key=lambda trial: trial.paths_per_family, default=None)
