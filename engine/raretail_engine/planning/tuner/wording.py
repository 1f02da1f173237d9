"""All that the tuner says to users. Nothing here decides anything."""

import math

from raretail_engine.errors import printable
from raretail_engine.planning.tuner.aim import Aim
from raretail_engine.planning.tuner.boosting import Boosted
from raretail_engine.planning.tuner.design import ScoreKind
from raretail_engine.planning.tuner.guide import Guide
from raretail_engine.planning.tuner.noise import TAIL, NoiseBound
from raretail_engine.planning.tuner.survey import WhyBruteForce
from raretail_engine.results.rows import duration_in_words, threshold_in_words
from raretail_engine.spec.method import FixedMethod

TUNINGS_DISAGREE = "an independent tuning finds a larger probability, so this one may miss a way to the event"
NOISE_MATTERS = "it changes when the clone noise is halved"
NOISE_UNCONFIRMED = "too few paths confirm it at half the clone noise"
NOISE_FEEDS_IT = "it changes when the clone noise is tripled"
PLAIN_PATHS_DISAGREE = "paths without the clone noise give another tail"
NOISE_UNBOUNDED = "too few paths bound the effect of the clone noise on it"
NO_HARMLESS_NOISE = (
    "Within their budget, pilots could not bound the effect of any clone noise, so brute force was used. "
    "Raise max_model_steps, or set method.clone_noise yourself."
)
_REASONS = {
    WhyBruteForce.COMMON: "the event is so common that tuning would not pay",
    WhyBruteForce.ONE_STEP: "one time step leaves no room for a selection",
    WhyBruteForce.NO_SPREAD: "every pilot path ended alike, which leaves nothing to select by",
    WhyBruteForce.START_DECIDES: "the start decides the outcome, so clones would part only by the bias of their noise",
    WhyBruteForce.NO_HARMLESS_NOISE: "no clone noise was shown to be harmless",
    WhyBruteForce.NOISE_FEEDS_THE_EVENT: "even a small clone noise changed the probability",
    WhyBruteForce.SELECTION_LOST: "selection was tried and did worse",
    WhyBruteForce.UNEVEN_WEIGHTS: "shifted draws were tried, and a few of their weights dwarfed the rest",
}
_SCORES: dict[ScoreKind, str] = {
    "routes": "the best of a forecast for each route",
    "forecast": "a forecast of the outcome from the whole state, learned for each selection",
    "distance": "the distance from the usual states",
    "hint": "the one in the spec",
    "observable": "the observable",
}


def of_brute_force(why: WhyBruteForce) -> list[str]:
    return [f"Brute force, because {_REASONS[why]}."]


def _of_a_look_ahead(time: float) -> str:
    return f"Each particle is scored by where it will be {time:.3g} later, and all get the clone noise."


def of_selection(aim: Aim) -> list[str]:
    times = aim.method.selections
    assert isinstance(times, list)
    return [
        f"Genealogical selection with {aim.method.particles:,} particles and {len(times)} selections, "
        f"from t = {times[0]:g} to {times[-1]:g}, tuned on {aim.pilot_trajectories:,} pilot trajectories.",
        f"The score is {_SCORES[aim.kind]}. Particles go where the chance of passing "
        f"{threshold_in_words(aim.threshold)} comes from, and {aim.flat_share:.0%} are spread evenly on the way there.",
        *([_of_a_look_ahead(aim.method.look_ahead)] if aim.method.look_ahead else []),
        *(["The noise is stratified along the score."] if aim.method.stratified_noise else []),
    ]


def of_shifts(guided: Guide, pilot_trajectories: int) -> list[str]:
    shifts = guided.method.shifts
    routes = len({shift.route for shift in shifts})
    along = "the most likely path" if routes == 1 else f"the most likely paths of {routes} routes"
    return [
        f"Importance sampling with the draws shifted along {along} to {threshold_in_words(guided.threshold)}, "
        f"tuned on {pilot_trajectories:,} pilot trajectories.",
        f"{1 - sum(shift.share for shift in shifts):.0%} of the particles keep the model's own draws, which bounds the "
        "weights.",
    ]


def of_symmetry(sites: int) -> list[str]:
    return [f"Plain trajectories, with no clone noise. The {sites} sites are alike, so each counts at every site."]


def of_the_cost(threshold: float, steps: float, seconds: float, is_reached: bool) -> str:
    return (
        f"The job stopped early, since the target at {threshold_in_words(threshold)} would take "
        f"{'about' if is_reached else 'more than'} {steps:.0e} model steps, or {duration_in_words(seconds)} "
        "of one core. Set method.max_model_steps to pay that."
    )


def of_boosts(boosted: Boosted, pilot_trajectories: int) -> list[str]:
    how = "Particles are spread evenly over the observable" if boosted.selects else "There is no selection"
    return [
        f"{how}, as chosen on {pilot_trajectories:,} pilot trajectories.",
        "Any rare jumps and large jump sizes are made likelier, with weights that undo it.",
    ]


def of_a_neglected_route(name: str) -> str:
    return (
        f"too few paths came through {printable(name)}, which looks like one of the ways to the event; selection is "
        "slow to follow a way that a step or two decide, so take shorter steps, or give the model as equations"
    )


def of_a_takeover(method: FixedMethod) -> list[str]:
    return [
        f"An independent tuning, of the method {method.name}, found a way that the first had missed, and took over."
    ]


def of_a_lower_noise(noise: float) -> str:
    return f"The probability changed with that noise, so it was lowered to {noise:g}, and the runs began again."


def of_noise(bound: NoiseBound, scales: dict[str, float] | None) -> list[str]:
    mean, spread, tail = bound.effect.bounds
    scaled = ", times each variable's spread over the largest" if scales else ""
    return [
        f"The clone noise is {bound.used:g}{scaled}. With 95% confidence each, even {bound.tried:g} on every particle "
        f"moves the observable's mean by less than {mean:.2g} standard deviations, its spread by less than "
        f"{math.expm1(spread):.1%}, and the probability of its furthest {TAIL:.0%} by less than "
        f"{math.expm1(tail):.0%}. Runs at half and at three times the noise check it at the thresholds."
    ]
