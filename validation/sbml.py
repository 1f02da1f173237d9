"""`python -m validation.sbml FOLDER` holds imported models against the stochastic cases of the SBML Test Suite.

Its first 39 are the Discrete Stochastic Models Test Suite of Evans, Gillespie and Wilkinson (2008), and the rest are
Lucian Smith's for the package distrib. The suite's own test compares the mean and the variance at each time.
"""

import csv
import re
import sys
import tomllib
from pathlib import Path

import numpy as np

from raretail.sbml.document import SbmlError
from raretail.sbml.writing import spec_text
from tests.specs import brute_force, finished_run
from validation.tables import finish, header, require, row

PATHS = 10_000
LAST_DISCRETE = 39
MOST_MISSES = 3  # The suite's guide asks that more be looked into, so such a case is run once more.


def values_over_time(file, settings, expressions, seed):
    """By expression, time and path."""
    steps = int(settings["steps"])
    spec = tomllib.loads(spec_text(file)) | {"horizon": float(settings["duration"]), "paths": expressions, "seed": seed}
    run = finished_run(spec | {"method": brute_force(PATHS, selections=steps)})
    return run.past.values[1:, run.past.starts[: steps + 1, None] + np.arange(PATHS)]


def misses_in(folder, file, seed):
    """Of means and of variances, and the comparisons made."""
    lines = next(folder.glob("*-settings.txt")).read_text().splitlines()
    settings = {key: value.strip() for key, _, value in (line.partition(":") for line in lines)}
    with next(folder.glob("*-results.csv")).open() as results:
        rows = list(csv.DictReader(results))
    outputs = [output.strip().rpartition("-") for output in settings["output"].split(",")]
    names = list(dict.fromkeys(name for name, _, _ in outputs))
    with np.errstate(all="ignore"):
        # A logarithm is taken here, since it need not be finite at the start.
        values = values_over_time(file, settings, [re.sub(r"ln\((.*)\)", r"\1", name) for name in names], seed)
        values = {name: np.log(own) if name.startswith("ln(") else own for name, own in zip(names, values, strict=True)}
    misses, comparisons = {"mean": 0, "sd": 0}, 0
    for name, _, statistic in outputs:
        mean = np.array([float(each[f"{name}-mean"]) for each in rows])
        # The suite gives no deviation for Cauchy's law, so the sample's own stands in.
        sd = np.array([float(each.get(f"{name}-sd") or at.std()) for each, at in zip(rows, values[name], strict=True)])
        limit = float(settings[f"{statistic}Range"].strip("()").split(",")[1])
        own, is_random = values[name], sd > 0
        if statistic == "mean":
            scores = np.sqrt(PATHS) * (own[is_random].mean(axis=1) - mean[is_random]) / sd[is_random]
            is_exact = ~is_random & np.isfinite(own).all(axis=1)
            misses["mean"] += np.count_nonzero(~np.isclose(own[is_exact], mean[is_exact, None]).all(axis=1))
        else:
            squares = np.square(own[is_random] - mean[is_random, None]).mean(axis=1)
            scores = np.sqrt(PATHS / 2) * (squares / sd[is_random] ** 2 - 1)
        misses[statistic] += np.count_nonzero(~(abs(scores) < limit))
        comparisons += len(scores)
    return int(misses["mean"]), int(misses["sd"]), comparisons


def judge(title, folders):
    passed, refused, misses, comparisons = 0, 0, 0, 0
    for folder in folders:
        *earlier, file = sorted(folder.glob("*.xml"))
        try:
            models = [tomllib.loads(spec_text(each))["model"] for each in (*earlier, file)]
        except SbmlError as error:
            print(error, file=sys.stderr)
            refused += 1
            continue
        require(all(model == models[-1] for model in models), f"{folder.name}: levels 2 and 3 differ")
        tries = [misses_in(folder, file, int(folder.name))]
        if sum(tries[0][:2]) > MOST_MISSES:
            tries.append(misses_in(folder, file, 1000 + int(folder.name)))
            print(f"{folder.name}: misses of means and variances, and comparisons: {tries}", file=sys.stderr)
        passed += sum(tries[-1][:2]) <= MOST_MISSES
        misses += sum(tries[0][:2])
        comparisons += tries[0][2]
    row(title, *map(str, (len(folders), refused, passed)), f"{misses} of {comparisons:,}")
    require(passed + refused == len(folders), f"{title}: some cases fail")
    return refused


if __name__ == "__main__":
    cases = sorted(folder for folder in Path(sys.argv[1]).iterdir() if folder.name.isdigit())
    header("Cases", "In all", "Refused", "Passed", "Comparisons out of range, at the first try")
    require(not judge("Reactions", cases[:LAST_DISCRETE]), "a model of reactions is refused")
    judge("distrib", cases[LAST_DISCRETE:])
    finish()
