"""Genealogical selection by a learned score: pilots explore the tail, and then try each kind of score."""

from dataclasses import replace

from raretail_engine.equations.schemes.span import steepest_climb
from raretail_engine.planning.learning.clone_noise import NoiseBound, choose_noise, scales_of
from raretail_engine.planning.learning.design import ScoreKind
from raretail_engine.planning.learning.exploration import climb, explore
from raretail_engine.planning.learning.look_ahead import looking_ahead
from raretail_engine.planning.learning.pilots import Pilots
from raretail_engine.planning.learning.score_trials import Selection, try_scores
from raretail_engine.planning.learning.scores import Scores
from raretail_engine.planning.learning.survey import looking_closely, obstacle_to_selection, units_of
from raretail_engine.planning.strategies import (
    DEAR,
    FIRST_ROUND,
    WANTED_FAMILIES,
    Candidate,
    can_tune,
    estimate_of,
    with_boosts,
)
from raretail_engine.planning.strategies.plain import brute_force
from raretail_engine.results.rows import threshold_in_words

SECOND_OPINION_PILOTS = 8  # What it may spend on contradicting a candidate that works.
QUICK_CLIMBS = 2
QUICK_PATHS_PER_FAMILY = 200
FLUKE_PENALTY = 20  # On a cost that rests on a single hit, which counts as a whole family however lucky it was.
STEEPEST_BETWEEN_STOPS = 3.0
NO_HARMLESS_NOISE = (
    "Within their budget, pilots could not bound the effect of any clone noise, so brute force was used. "
    "Raise max_model_steps, or set method.clone_noise yourself."
)
_SCORES: dict[ScoreKind, str] = {
    "routes": "the best of a forecast for each route",
    "forecast": "a forecast of the outcome from the whole state, learned for each selection",
    "distance": "the distance from the usual states",
    "hint": "the one in the spec",
    "observable": "the observable",
}

applies = can_tune


def _summary(pilots: Pilots, chosen: Selection, bound: NoiseBound | None) -> list[str]:
    method = chosen.method
    times = method.selections
    assert isinstance(times, list)
    lines = [
        f"Genealogical selection with {method.particles:,} particles and {len(times)} selections, "
        f"from t = {times[0]:g} to {times[-1]:g}, tuned on {pilots.spent:,} pilot trajectories.",
        f"The score is {_SCORES[chosen.kind]}. Particles go where the chance of passing "
        f"{threshold_in_words(chosen.threshold)} comes from, and {chosen.flat_share:.0%} are spread evenly on the way.",
    ]
    if method.look_ahead:
        lines.append(f"Each particle is scored by where it will be {method.look_ahead:.3g} later, and all get noise.")
    lines += ["The noise is stratified along the score."] * bool(method.stratified_noise)
    return lines + ([bound.in_words(pilots)] if bound else [])


def _climbs_between_stops(pilots: Pilots, chosen: Selection) -> bool:
    """Then a few lucky paths carry the estimate, and a pilot has seldom seen them."""
    problem = pilots.problem
    climb = steepest_climb(problem.system, problem.observable, chosen.threshold, -problem.spec.spin_up)
    return problem.is_first_passage and climb * problem.horizon / pilots.stops > STEEPEST_BETWEEN_STOPS


def _candidate(pilots: Pilots, chosen: Selection, bound: NoiseBound | None = None) -> Candidate:
    cost = max(FIRST_ROUND * chosen.method.particles, WANTED_FAMILIES * chosen.paths_per_family)
    cost *= FLUKE_PENALTY if chosen.families < 2 or _climbs_between_stops(pilots, chosen) else 1
    return Candidate(
        [with_boosts(pilots.job, group) for group in estimate_of(pilots.job, chosen.method)],
        _summary(pilots, chosen, bound),
        cost=cost,
        # Splitting is not held to the share of each route.
        is_decisive=cost < DEAR or bool(chosen.method.weights[0].scoring(1).routes),
        thresholds=chosen.thresholds,
        pilots=list(chosen.trials),
        alternatives=[pilot for pilot, kind in chosen.trials.items() if kind != chosen.kind],
        frontier=chosen.frontier,
        certain=pilots.certain,
    )


def _quickly(pilots: Pilots) -> Selection | None:
    """Selections are most of a small model's time, so a few are tried first. They do for an event within easy reach."""
    scores = Scores(pilots)
    if not pilots.is_quick or units_of(pilots).of_variables or scores.planes or len(scores.kinds()) > 1:
        return None
    explorer = climb(scores, QUICK_CLIMBS)
    if pilots.frontier(explorer) < pilots.goal(explorer):
        return None
    chosen = try_scores(scores, explorer)
    return chosen if chosen.paths_per_family <= QUICK_PATHS_PER_FAMILY else None


def _plainly(pilots: Pilots, why: str, *warnings: str) -> Candidate:
    thresholds = pilots.thresholds_reached_by(pilots.survey)
    return replace(brute_force(pilots, why), thresholds=thresholds, warnings=[*warnings], is_decisive=True)


def propose(pilots: Pilots, earlier: list[Candidate]) -> Candidate:
    if why := obstacle_to_selection(pilots):
        return _plainly(pilots, why)
    if not any(candidate.pilots for candidate in earlier) and (quick := _quickly(pilots)):
        return _candidate(pilots, quick)
    for trusted in (candidate for candidate in earlier if candidate.is_trusted):
        pilots = pilots.sparing(SECOND_OPINION_PILOTS * pilots.size, after=max(trusted.pilots))
    bound = None
    if pilots.problem.traits.is_deterministic and not pilots.clone_noise:
        pilots = looking_closely(pilots)
        pilots = replace(pilots, chosen_scales=scales_of(pilots))
        if (bound := choose_noise(pilots)) is None:
            return _plainly(pilots, "no clone noise was shown to be harmless", NO_HARMLESS_NOISE)
        pilots = looking_ahead(replace(pilots, chosen_noise=bound.used))
    scores, explorer = explore(pilots)
    return _candidate(scores.pilots, try_scores(scores, explorer), bound)
