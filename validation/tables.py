"""What every part shares: its workers, its Markdown tables, and the list of criteria that were missed."""

import gc
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import raretail

missed = []


def workers():
    """The loops are compiled once, before the workers are forked."""
    raretail.estimate({"model": "ornstein_uhlenbeck", "horizon": 2, "thresholds": [3]}, threads=1)
    gc.freeze()
    return ProcessPoolExecutor(mp_context=multiprocessing.get_context("fork"))


def require(condition, what):
    if not condition:
        missed.append(what)


def finish():
    sys.exit(f"Missed: {'; '.join(missed)}" if missed else 0)


def is_off_twofold(ratio):
    return (ratio < 0.5) | (ratio > 2)


def row(*cells):
    print(f"| {' | '.join(cells)} |", flush=True)


def header(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def mean_with_error(values):
    return f"{values.mean():.3f} ± {values.std(ddof=1) / np.sqrt(values.size):.3f}"
