"""`make validate` prints the tables of docs/validation.md, and fails if a criterion is missed.

`python -m validation [PART...]` runs only some of: the parts named in PARTS. Seeds run from 0, none left out.
"""

import sys
import time
from functools import partial
from unittest import mock

import numpy as np
from scipy import stats
from scipy.integrate import quad

import raretail
from raretail_engine.planning.strategies import selection
from tests.exact import MAXIMUM, OU, OU_EQUATIONS, OU_MAXIMUM, ou_tail
from tests.specs import genealogical
from validation import generated, generated_stopping
from validation.cases import DEEP_RING, FINAL_ENERGY, LORENZ96, OTHER_SYSTEMS, ROUTES, SITE_PEAK, TARGETS
from validation.causes import LISTABLE, SAMPLED, TOO_LARGE, sampled, without_listing
from validation.chaos import FURTHER_CHAOS
from validation.events import EVENTS
from validation.few import FEW
from validation.models import FURTHER_MODELS, MODELS
from validation.ratios import ratios
from validation.stopping import ESCAPES, FURTHER_STOPPING, LEVELS, PROBABILITIES, STOPPING
from validation.tables import finish, header, is_off_twofold, mean_with_error, require, row, workers
from validation.trust.suite import trust

SEEDS, OTHER_SEEDS, GAIN_SEEDS, FEW_SEEDS = 200, 50, 60, 20
# Systems below these numbers were used in development, so those that are judged begin here.
FIRST_SYSTEM, FIRST_PYTHON_SYSTEM = 1000, 2000
FIRST_TRUSTED = 50_000
FEW_TRAJECTORY_SEEDS = 500
FEW_TRAJECTORY_ERRORS = {200: 0.5, 1000: 0.25}
SOLVERS_ERROR = 1e-6
RING_UNIT = 1e-16
SHIFTED_SEEDS = 8
COARSE = OU | {"dt": 1 / 16, "thresholds": [0, 1, 2, 3, 3.5, 4, 4.5]}
CROSSING = {"model": OU_EQUATIONS, "horizon": 10, "dt": 0.01, "observable": MAXIMUM, "thresholds": list(OU_MAXIMUM)}
EXPONENTIAL_TAILS = {name: FURTHER_MODELS[name] for name in ("A sum of gamma draws", "Ruin by exponential claims")}
HAND_SET = {
    "c = 2 to 8, 10 replicas each": COARSE | {"method": genealogical(*range(2, 9))},
    "c = 1, too weak": COARSE | {"method": genealogical(1, replicas=40)},
    "c = 4, 3 replicas": COARSE | {"method": genealogical(4, replicas=3, particles=4000)},
    "c = 4, 100 particles": COARSE | {"method": genealogical(4, replicas=200, particles=100)},
    "c = 6, 100 replicas": COARSE | {"method": genealogical(6, replicas=100)},
    "c = 7, too strong for most": COARSE | {"method": genealogical(7, replicas=150)},
    "c = 20, far too strong": COARSE | {"method": genealogical(20, replicas=150, particles=200)},
    "c = -2, the wrong way": COARSE | {"method": genealogical(-2, replicas=40)},
    "c = 4, 256 selections": COARSE | {"dt": 1 / 128, "method": genealogical(4, selections=256, replicas=30)},
    "c = 3 on a maximum": CROSSING | {"method": genealogical(3, selections=50, replicas=30, particles=500)},
}


def one_job(spec, truths, seed):
    """For each point: is it ok, its ratio to the truth, does its interval hold that, and the job's cost.

    No states are listed, since these parts judge the samplers. `causes` and `trust` judge the listing.
    """
    result = raretail.estimate(sampled(spec) | {"seed": seed}, threads=1)
    is_timed = result.spec.passage_time
    return [
        (
            p.status == "ok",
            ((p.mean if is_timed else p.probability) or 0) / truth,
            bool(p.interval) and p.interval[0] <= truth <= p.interval[1],
            result.cost.model_steps,
        )
        for p, truth in zip((result.passage_times if is_timed else result.tail).points, truths, strict=True)
    ]


def over_seeds(pool, spec, truths, seeds=SEEDS):
    ok, ratio, holds, cost = np.moveaxis(np.array(list(pool.map(partial(one_job, spec, truths), range(seeds)))), 2, 0)
    return ok.astype(bool), ratio, holds, cost


def tuned(pool, cases, seeds=SEEDS):
    header("Case", "Answer", "True error", "Mean cost (largest)", "Allowed", "Ok", "Coverage", "Mean over truth")
    found = []
    for name, case in cases.items():
        truths, target = case.truths(), case.spec.get("method", {}).get("target_relative_error", 0.1)
        ok, ratio, holds, cost = over_seeds(pool, case.spec, truths, seeds)
        error, costs = np.sqrt(np.mean((ratio - 1) ** 2, axis=0)).max(), f"{cost.mean():.1e} ({cost.max():.1e})"
        allowed = f"{case.most_steps:.1e}" if case.most_steps else ""
        row(
            name,
            f"{truths[-1]:.1e}",
            f"{error:.1%}",
            costs,
            allowed,
            f"{ok.mean():.0%}",
            f"{holds[ok].mean():.1%}",
            mean_with_error(ratio[:, -1]),
        )
        require(not is_off_twofold(ratio[ok]).any(), f"{name}: off twofold")
        require(not case.most_steps or (error <= target and cost.mean() <= case.most_steps), name)
        found.append((ok.ravel(), ratio.ravel(), holds.ravel()))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def exact_cases(pool, cases, seeds=SEEDS):
    ok, ratio, holds = tuned(pool, cases, seeds)
    row("**Pooled**", "", "", "", "", f"{ok.mean():.1%}", f"{holds[ok].mean():.1%}", mean_with_error(ratio[ok]))
    require(
        ok.mean() >= 0.9 and 0.92 <= holds[ok].mean() <= 0.98 and abs(ratio[ok].mean() - 1) <= 0.03, "pooled figures"
    )


def _timed_job(spec, truths, seed):
    """As `one_job`, with the seconds in place of the cost. Bounds need not allow for the error of the truth itself."""
    began = time.process_time()
    result = raretail.estimate(spec | {"seed": seed}, threads=1)
    seconds = time.process_time() - began
    rows = []
    for p, truth in zip(
        (result.passage_times if result.spec.passage_time else result.tail).points, truths, strict=True
    ):
        low, high = np.array(p.interval or (0, 0)) * (1 + SOLVERS_ERROR * p.solved * np.array([-1, 1]))
        value = (p.mean if result.spec.passage_time else p.probability) or 0
        rows.append((p.status == "ok", value / truth, low <= truth <= high, p.solved, seconds))
    return rows


def rare_causes(pool, cases, least_ok, seeds=OTHER_SEEDS):
    header("Case", "Answer", "Ok", "Solved", "Coverage", "Mean over truth", "Range of the ok ones", "Median seconds")
    found = []
    for name, case in cases.items():
        truths = case.truths()
        found.append(np.concatenate(list(pool.map(partial(_timed_job, case.spec, truths), range(seeds)))))
        _cause_row(name, f"{truths[-1]:.3e}", found[-1])
    _cause_row("**Pooled**", "", pooled := np.concatenate(found))
    _, ratio, holds, solved, _ = pooled[pooled[:, 0] > 0].T
    is_covered = solved.all() or 0.92 <= holds[solved == 0].mean() <= 0.98
    is_right = holds[solved > 0].all() and not is_off_twofold(ratio).any()
    require(pooled[:, 0].mean() >= least_ok and is_covered and is_right, "rare causes")


def _cause_row(name, answer, rows):
    _, ratio, holds, solved, seconds = rows[rows[:, 0] > 0].T
    shares = (f"{share.mean():.1%}" for share in (rows[:, 0], solved, holds))
    figures = mean_with_error(ratio), f"{ratio.min():.2f} to {ratio.max():.2f}", f"{np.median(seconds):.2g}"
    row(name, answer, *shares, *figures)


def hand_set(pool):
    header("Tilts", "Points that are ok", "Their coverage", "Coverage of the unreliable ones")
    pooled = []
    for name, spec in HAND_SET.items():
        truths = list(OU_MAXIMUM.values()) if "observable" in spec else [ou_tail(a) for a in spec["thresholds"]]
        ok, ratio, holds, _ = over_seeds(pool, spec, truths)
        shares = [f"{holds[which].mean():.1%}" if which.any() else "" for which in (ok, ~ok & (ratio > 0))]
        row(name, f"{ok.sum()} of {ok.size}", *shares)
        require(holds[ok].sum() >= 0.9 * ok.sum() - 2 * np.sqrt(0.09 * ok.sum()), name)
        pooled += list(holds[ok])
    row("**Pooled**", str(len(pooled)), f"{np.mean(pooled):.1%}", "")
    require(np.mean(pooled) >= 0.9, "hand-set tilts, pooled")


def one_system(make, number):
    system = make(number)
    return system.kind, one_job(system.spec, [system.truth], number)[0]


def family(pool, make, first=FIRST_SYSTEM, count=300, least_ok=0.9, coverage=(0.92, 0.98)):
    kinds, figures = zip(*pool.map(partial(one_system, make), range(first, first + count)), strict=True)
    kinds = np.array(kinds)
    ok, ratio, holds, cost = np.transpose(figures)
    ok = ok.astype(bool)
    header("Kind", "Systems", "Ok", "Coverage", "Mean over truth", "Range of the ok ones", "Median cost")
    for name, own in [*((kind, kinds == kind) for kind in sorted(set(kinds))), ("**Pooled**", kinds != "")]:
        trusted = ratio[own & ok]
        shares = f"{ok[own].mean():.1%}", f"{holds[own & ok].mean():.1%}"
        extremes = f"{trusted.min():.2f} to {trusted.max():.2f}"
        row(name, str(own.sum()), *shares, mean_with_error(trusted), extremes, f"{np.median(cost[own]):.1e}")
    is_covered = coverage[0] <= holds[ok].mean() <= coverage[1]
    require(ok.mean() >= least_ok and is_covered and not is_off_twofold(ratio[ok]).any(), f"the family {make}")


def _one_search(case, seed):
    """For each level: is it ok, its true probability over the one asked for, and for it and the shortfall their ratio
    to the truth and whether the interval holds that."""
    result = raretail.estimate(case.spec | {"probabilities": PROBABILITIES, "seed": seed}, threads=1)
    rows = []
    for p in result.quantiles.points:
        level, shortfall = _exact_level(case, p.probability)
        pairs = (p.threshold, p.interval, level), (p.expected_shortfall, p.shortfall_interval, shortfall)
        figures = [
            x
            for value, ends, truth in pairs
            for x in ((value or 0) / truth, bool(ends) and ends[0] <= truth <= ends[1])
        ]
        rows.append(
            (p.status == "ok", case.law.sf(p.threshold or 0) / p.probability, *figures, result.cost.model_steps)
        )
    return rows


def _exact_level(case, probability):
    level = case.law.isf(probability)
    beyond = quad(lambda x: case.law.sf(x) / probability, level, case.law.isf(probability * 1e-9))[0]
    return level, level + beyond


def levels(pool):
    header(
        "Case",
        "Mean cost",
        "Ok",
        "Coverage",
        "True probability over that asked for",
        "Level over truth",
        "Shortfall's coverage",
        "Shortfall over truth",
    )
    found = {
        name: np.concatenate(list(pool.map(partial(_one_search, case), range(OTHER_SEEDS))))
        for name, case in LEVELS.items()
    }
    for name, rows in (found | {"**Pooled**": np.concatenate(list(found.values()))}).items():
        ok = rows[:, 0] > 0
        _, probability, level, holds, shortfall, holds_shortfall, cost = rows[ok].T
        figures = f"{ok.mean():.1%}", f"{holds.mean():.1%}", mean_with_error(probability), f"{level.mean():.4f}"
        row(name, f"{cost.mean():.1e}", *figures, f"{holds_shortfall.mean():.1%}", f"{shortfall.mean():.4f}")
    require(ok.mean() >= 0.9 and 0.92 <= holds.mean() <= 0.98 and abs(probability.mean() - 1) <= 0.03, "levels")


def _by_shifts(seed):
    with mock.patch.object(selection, "applies", return_value=False):
        return one_job(DEEP_RING, [RING_UNIT], seed)[0]


def deep_ring(pool):
    """With no exact answer, what `auto` gives must agree with shifted draws alone, within three standard errors."""
    header("Method", "Seeds", "Ok", f"Mean over {RING_UNIT:g}", "Scatter", "Mean cost (largest)")
    chosen = [column[:, 0] for column in over_seeds(pool, DEEP_RING, [RING_UNIT], OTHER_SEEDS)]
    shifted = np.transpose(list(pool.map(_by_shifts, range(OTHER_SEEDS, OTHER_SEEDS + SHIFTED_SEEDS))))
    for name, (ok, ratio, _, cost) in (("As `auto` chooses", chosen), ("Shifted draws, without selection", shifted)):
        figures = f"{ok.mean():.0%}", mean_with_error(ratio), f"{ratio.std(ddof=1) / ratio.mean():.1%}"
        row(name, str(len(ok)), *figures, f"{cost.mean():.1e} ({cost.max():.1e})")
    ok, ratio, _, cost = chosen
    agrees = abs(ratio.mean() - shifted[1].mean()) < 3 * np.hypot(stats.sem(ratio), stats.sem(shifted[1]))
    is_near = not is_off_twofold(ratio[ok] / ratio.mean()).any()
    require(agrees and is_near and ok.mean() >= 0.9 and cost.mean() <= 1e8, "the deep ring")


def few_trajectories(pool, seeds=FEW_TRAJECTORY_SEEDS):
    header("Case", "Trajectories", "True error", "Mean over truth", "Coverage", "Ok", "Coverage where ok")
    for name, case in FEW.items():
        truths = case.truths()
        for budget, allowed in FEW_TRAJECTORY_ERRORS.items():
            spec = case.spec | {"method": {"max_trajectories": budget}}
            ok, ratio, holds, cost = over_seeds(pool, spec, truths, seeds)
            error = np.sqrt(np.mean((ratio - 1) ** 2))
            shares = (f"{share.mean():.1%}" for share in (holds, ok, holds[ok]))
            row(name, f"{budget:,}", f"{error:.0%}", mean_with_error(ratio), *shares)
            require(cost.max() <= budget * spec["horizon"] and holds[ok].mean() >= 0.92, f"{name}, with {budget}")
            require(error <= allowed or not name.startswith("Mean,"), f"{name}, with {budget}: the error")


def gain(pool, name, case, steps, least):
    """Brute force's model steps for the same true error, over the job's. A trajectory has `steps`."""
    header("Case", "Seeds", "Ok", "True error", "Mean cost", "Coverage", "Mean over truth", "Gain", "Goal")
    (truth,) = case.truths()
    ok, ratio, holds, cost = over_seeds(pool, case.spec, [truth], GAIN_SEEDS)
    error = np.sqrt(np.mean((ratio - 1) ** 2))
    gained = steps / truth / error**2 / cost.mean()
    figures = f"{ok.mean():.0%}", f"{error:.1%}", f"{cost.mean():.1e}", f"{holds.mean():.1%}", mean_with_error(ratio)
    row(name, str(GAIN_SEEDS), *figures, f"{gained:.3g}", str(least))
    require(
        ok.mean() >= 0.9 and gained >= least and 0.92 <= holds.mean() <= 0.98 and abs(ratio.mean() - 1) < 0.05, name
    )


def _chaotic_job(case, seed):
    """Is it ok, its ratio to the truth, does its interval hold that, and its gain by its own error."""
    result = raretail.estimate(case.spec | {"seed": seed}, threads=1)
    (point,) = result.tail.points
    steps = (case.spec["spin_up"] + case.spec["horizon"]) / case.spec.get("dt", 1)
    gained = steps / point.probability / point.relative_error**2 / result.cost.model_steps
    low, high = point.interval
    return point.status == "ok", point.probability / case.truth, low <= case.truth <= high, gained


def further_chaos(pool):
    header("Case", "Answer", "Ok", "Ok and covered", "Mean over truth", "Median gain (range)")
    for name, case in FURTHER_CHAOS.items():
        ok, ratio, holds, gained = np.transpose(list(pool.map(partial(_chaotic_job, case), range(case.seeds))))
        ok = ok.astype(bool)
        error = np.hypot(stats.sem(ratio), case.relative_error)
        counts = f"{ok.sum()} of {ok.size}", f"{holds[ok].sum():.0f}"
        gains = f"{np.median(gained):.2g} ({gained.min():.2g} to {gained.max():.2g})"
        row(name, f"{case.truth:.1e}", *counts, f"{ratio.mean():.2f} ± {error:.2f}", gains)
        require(abs(ratio.mean() - 1) < 3 * error and not is_off_twofold(ratio[ok]).any(), name)


PARTS = {
    "trust": partial(trust, first=FIRST_TRUSTED, count=1000),
    "targets": partial(exact_cases, cases=TARGETS),
    "others": partial(exact_cases, cases=OTHER_SYSTEMS, seeds=OTHER_SEEDS),
    "chaos": partial(gain, name="The paper's energy above 2000", case=LORENZ96, steps=640, least=100),
    "site_peak": partial(gain, name="A peak at one site", case=SITE_PEAK, steps=100, least=5),
    "final_energy": partial(gain, name="The final energy", case=FINAL_ENERGY, steps=100, least=15),
    "further_chaos": further_chaos,
    "tilts": hand_set,
    "continuous": partial(family, make=generated.continuous),
    "careless": partial(family, make=partial(generated.continuous, is_careless=True), least_ok=0, coverage=(0.9, 1)),
    "routes": partial(exact_cases, cases=ROUTES, seeds=OTHER_SEEDS),
    "models": partial(exact_cases, cases=MODELS, seeds=OTHER_SEEDS),
    "further_models": partial(exact_cases, cases=FURTHER_MODELS, seeds=FEW_SEEDS),
    "stopping": partial(exact_cases, cases=STOPPING, seeds=OTHER_SEEDS),
    "further_stopping": partial(exact_cases, cases=FURTHER_STOPPING | ESCAPES, seeds=FEW_SEEDS),
    "generated_stopping": partial(family, make=generated_stopping.stopping, count=200),
    "causes": partial(rare_causes, cases=LISTABLE | SAMPLED | TOO_LARGE, least_ok=0.95),
    "unlisted": partial(rare_causes, cases=without_listing(LISTABLE), least_ok=0.9),
    "exponential_tails": partial(exact_cases, cases=EXPONENTIAL_TAILS, seeds=100),
    "events": partial(exact_cases, cases=EVENTS, seeds=OTHER_SEEDS),
    "levels": levels,
    "ratios": ratios,
    "few": few_trajectories,
    "ring": deep_ring,
    "generated_routes": partial(family, make=generated.routes),
    "python_routes": partial(
        family,
        make=partial(generated.routes, in_python=True),
        first=FIRST_PYTHON_SYSTEM,
        count=100,
        least_ok=0,
        coverage=(0, 1),
    ),
}

if __name__ == "__main__":
    with workers() as pool:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](pool)
    finish()
