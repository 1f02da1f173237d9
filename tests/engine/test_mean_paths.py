"""The mean of the paths that pass a threshold."""

import numpy as np
import pytest
from scipy import stats

import raretail
from tests.specs import genealogical

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("method", [genealogical(3.5, replicas=20), {"name": "splitting"}])
def test_the_standard_error_is_as_large_as_the_errors_are(method):
    spec = {"model": "ornstein_uhlenbeck", "horizon": 2, "dt": 1 / 32, "thresholds": [2.3], "method": method}
    spread = np.sqrt(-np.expm1(-4) / 2)
    at_the_end = spread * stats.norm.pdf(2.3 / spread) / stats.norm.sf(2.3 / spread)
    errors = []
    for seed in range(20):
        paths = raretail.estimate(spec | {"seed": seed}).paths()
        time = paths.times[middle := len(paths.times) // 2]
        errors.append((paths.mean[middle] - at_the_end * np.sinh(time) / np.sinh(2)) / paths.standard_error[middle])
    low, high = stats.chi2.ppf([1e-4, 1 - 1e-4], len(errors))
    assert low < np.sum(np.square(errors)) < high
