"""The runner seam. `estimate` and the workers drive every method through these two interfaces and nothing else."""

from collections.abc import Callable
from typing import Protocol

from raretail_engine.models.problem import Problem
from raretail_engine.samplers.listing.runner import ListingRunner
from raretail_engine.samplers.particles.importance import ImportanceRunner
from raretail_engine.samplers.particles.run import ParticleRunner
from raretail_engine.samplers.particles.segmented import SegmentedRunner
from raretail_engine.samplers.particles.symmetric import SymmetricRunner
from raretail_engine.samplers.particles.tilted_gaussian import TiltedGaussianRunner
from raretail_engine.samplers.routes.runner import SearchRunner
from raretail_engine.samplers.settings import Settings
from raretail_engine.samplers.splitting.run import SplittingRunner
from raretail_engine.storage.plan import Plan
from raretail_engine.storage.records import Arrays, RunRecord


class Run(Protocol):
    """One replica. Its record must not depend on where it paused, or on how often it was restored."""

    @property
    def model_steps(self) -> int: ...

    @property
    def cpu_seconds(self) -> float: ...

    def proceed(self) -> bool:
        """Works for about a tenth of a second, and says whether the run is over."""

    def checkpoint(self) -> Arrays:
        """All that `Runner.start` needs to carry on from here. The arrays are good until the next `proceed`."""

    def summarise(self) -> RunRecord:
        """What is kept of a run that is over."""


class Runner(Protocol):
    """What the runs of one group share, such as their machine code."""

    @property
    def bytes_per_run(self) -> int: ...

    def start(self, group: int, replica: int, checkpoint: Arrays | None = None, threads: int = 1) -> Run: ...


RUNNERS: dict[str, Callable[[Settings, list[float]], Runner]] = {
    "brute_force": ParticleRunner,
    "genealogical": ParticleRunner,
    "importance": ImportanceRunner,
    "listing": ListingRunner,
    "non_interacting": ParticleRunner,
    "splitting": SplittingRunner,
    "symmetric": SymmetricRunner,
    "tilted_gaussian": TiltedGaussianRunner,
}


def runner_for(problem: Problem, plan: Plan, group: int) -> Runner:
    settings = Settings.of(plan.groups[group], problem, plan)
    if problem.traits.takes_segments:
        return SegmentedRunner(settings, plan.thresholds)
    kind = SearchRunner if plan.groups[group].searches else RUNNERS[settings.method.name]
    return kind(settings, plan.thresholds)
