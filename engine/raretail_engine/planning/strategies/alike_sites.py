"""Plain trajectories of a ring, counted at every site. Clones would part more slowly than a peak builds."""

from raretail_engine.planning.job import Job
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.strategies import Candidate, can_tune, estimate_of
from raretail_engine.samplers.particles.symmetric import at_any_site, sites_of
from raretail_engine.spec.method import SCOUTS_PER_TURN, Symmetric

MOST_SITES = 256
PICKS = 48
FEWEST_PICKS = 4
RUNS_AFFORDED = 10


def applies(job: Job) -> bool:
    problem = job.problem
    auto = job.budget.auto
    has_own_ideas = auto and (auto.clone_noise or auto.score or problem.spec.checks.noise)
    needs_twins = problem.twins and not job.plan.step.compares_distributions
    is_suited = can_tune(job) and problem.spec.thresholds and not (has_own_ideas or needs_twins)
    return bool(is_suited and sites_of(problem) <= MOST_SITES and at_any_site(problem))


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate | None:
    sites = sites_of(pilots.problem)
    particles = min(PICKS * SCOUTS_PER_TURN * sites, pilots.job.budget.trajectories // RUNS_AFFORDED)
    estimates = estimate_of(pilots.job, Symmetric(particles=max(particles, 1), selections=pilots.path_times))
    if estimates[0].method.particles < FEWEST_PICKS * SCOUTS_PER_TURN * sites:
        return None
    summary = f"Plain trajectories, with no clone noise. The {sites} sites are alike, so each counts at every site."
    return Candidate(estimates, [summary], cost=0, is_decisive=True)
