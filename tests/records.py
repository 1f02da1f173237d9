"""Runs with made-up tallies, so that estimators and the tuner's rounds can be asked about cases with known answers."""

import numpy as np

from raretail_engine.estimates.evidence import Evidence
from raretail_engine.storage.plan import Group, Plan
from raretail_engine.storage.records import RunRecord
from tests.exact import OU
from tests.specs import admitted, genealogical

PARTICLES = 1000
STEPS_PER_RUN = PARTICLES * 256


def replicas(mean, relative_error, families, count=24):
    """Tallies whose mean has exactly this error. `families` is what they have together."""
    estimates = mean * (1 + relative_error * np.sqrt(count - 1) * (-1.0) ** np.arange(count))
    return np.stack([np.log(estimates), families * estimates / estimates.sum()], axis=1)


def method_of(**settings):
    return Group(role="estimate", method=genealogical(1, particles=PARTICLES, **settings)).method


def made_up(*groups, method="auto", plan=None, spec=OU, **settings):
    """A problem with one threshold, and its evidence. Each group is a role and its replicas' tallies."""
    problem = admitted(spec | {"thresholds": [4], "seed": 1, "method": method}).problem
    planned = [
        Group(role=role, rule_index=0, method=method_of(replicas=len(tallies), **settings)) for role, tallies in groups
    ]
    runs = [
        RunRecord(group, replica, STEPS_PER_RUN, 0.01, tally[None])
        for group, (_, tallies) in enumerate(groups)
        for replica, tally in enumerate(tallies)
    ]
    return problem, Evidence(problem.spec, Plan(groups=planned, thresholds=[4], **(plan or {})), runs)
