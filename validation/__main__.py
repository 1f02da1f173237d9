"""`make validate` prints the tables of docs/validation.md, and fails if a criterion is missed.

`python -m validation [PART...]` runs only some of: targets, others, chaos, tilts. Seeds run from 0, none left out.
"""

import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

import raretail
from tests.exact import MAXIMUM, OU, OU_EQUATIONS, OU_MAXIMUM, ou_tail
from tests.specs import genealogical
from validation.cases import LORENZ96, OTHER_SYSTEMS, TARGETS

SEEDS, OTHER_SEEDS, CHAOS_SEEDS = 200, 50, 40
COARSE = OU | {"dt": 1 / 16, "thresholds": [0, 1, 2, 3, 3.5, 4, 4.5]}
CROSSING = {"model": OU_EQUATIONS, "horizon": 10, "dt": 0.01, "observable": MAXIMUM, "thresholds": list(OU_MAXIMUM)}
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
missed = []


def one_job(spec, truths, seed):
    """For each point: is it ok, its ratio to the truth, does its interval hold that, and the job's cost."""
    result = raretail.estimate(spec | {"seed": seed}, threads=1)
    return [
        (
            p.status == "ok",
            (p.probability or 0) / truth,
            bool(p.interval) and p.interval[0] <= truth <= p.interval[1],
            result.cost.model_steps,
        )
        for p, truth in zip(result.tail.points, truths, strict=True)
    ]


def over_seeds(pool, spec, truths, seeds=SEEDS):
    ok, ratio, holds, cost = np.moveaxis(np.array(list(pool.map(partial(one_job, spec, truths), range(seeds)))), 2, 0)
    return ok.astype(bool), ratio, holds, cost


def require(condition, what):
    if not condition:
        missed.append(what)


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def mean_with_error(values):
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(values.size):.3f}"


def tuned(pool, cases, seeds=SEEDS):
    header("Case", "Probability", "True error", "Mean cost (largest)", "Allowed", "Ok", "Coverage", "Mean over truth")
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
        require(not case.most_steps or (error <= target and cost.mean() <= case.most_steps), name)
        found.append((ok.ravel(), ratio.ravel(), holds.ravel()))
    return [np.concatenate(column) for column in zip(*found, strict=True)]


def exact_cases(pool, cases, seeds=SEEDS):
    ok, ratio, holds = tuned(pool, cases, seeds)
    row("**Pooled**", "", "", "", "", f"{ok.mean():.1%}", f"{holds[ok].mean():.1%}", mean_with_error(ratio[ok]))
    require(
        ok.mean() >= 0.9 and 0.92 <= holds[ok].mean() <= 0.98 and abs(ratio[ok].mean() - 1) <= 0.03, "pooled figures"
    )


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


PARTS = {
    "targets": partial(exact_cases, cases=TARGETS),
    "others": partial(exact_cases, cases=OTHER_SYSTEMS, seeds=OTHER_SEEDS),
    "chaos": partial(tuned, cases={"Lorenz '96 energy above 2000": LORENZ96}, seeds=CHAOS_SEEDS),
    "tilts": hand_set,
}

if __name__ == "__main__":
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork")) as workers:
        for part in sys.argv[1:] or PARTS:
            PARTS[part](workers)
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)
