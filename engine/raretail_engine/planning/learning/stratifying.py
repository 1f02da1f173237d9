"""The direction in which to stratify the noise."""

from collections.abc import Callable

import numpy as np

from raretail_engine.equations.interpreter import Interpreter
from raretail_engine.equations.kernels.layout import MAX_STRATIFIED_NOISES
from raretail_engine.models.problem import Problem
from raretail_engine.planning.learning.features import Units, state_as_scalars
from raretail_engine.planning.learning.fluctuation import Shooting
from raretail_engine.planning.learning.regression import Floats, Score

DOMINANT_SHARE = 0.5  # Of the score's variance, which one direction must carry for stratifying to help.


def noise_direction(
    problem: Problem,
    features: list[str],
    units: Units,
    scores: list[Score],
    steps: list[int],
    mean_features: Callable[[], Floats],
) -> Floats | None:
    """The combination of the noises that moves the score most, along a path given by its features at `steps`."""
    noises = problem.traits.normal_noises
    scalars = state_as_scalars(problem)
    if noises == 1:
        return np.ones(1)
    if not 0 < noises <= MAX_STRATIFIED_NOISES or not scalars or scores[0].coefficients.ndim > 1:
        return None
    system = problem.system.fork()
    shooting = Shooting(problem)
    means = mean_features()
    states = np.stack([units.undone(name, means[:, features.index(units.standard(name))]) for name in scalars], axis=1)
    times = np.array(steps) * problem.dt
    draws = np.zeros((len(states), system.dynamics.normals))
    nodes = [system.expression(feature, "method.score") for feature in features]
    inputs = shooting.interpreter(states, draws, times, slopes=True).inputs | {"so_far": (np.zeros((1, 1)), None)}
    interpreter = Interpreter(system.dynamics.lets, system.constants, inputs)
    with np.errstate(all="ignore"):
        feature_by_state = shooting.stacked(interpreter, [(1, node) for node in nodes], len(times), 1)[: len(scalars)]
        score_by_state = np.einsum("rfn,nf->rn", feature_by_state, np.array([score.coefficients for score in scores]))
        state_by_noise = shooting.step(states, draws, times, slopes=True)[len(scalars) :][:noises]
        score_by_noise = np.einsum("drn,rn->dn", state_by_noise, score_by_state)
        gram = np.nan_to_num(np.einsum("dn,en->de", score_by_noise, score_by_noise), posinf=0, neginf=0)
    sizes, directions = np.linalg.eigh(gram)
    return directions[:, -1] if sizes[-1] > DOMINANT_SHARE * sizes.sum() > 0 else None
