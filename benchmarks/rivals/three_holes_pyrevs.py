"""The three-hole potential by pyREVS's AMS. The score is the distance from the left well."""

import math
import sys

import numpy as np
from pyrevs.core import ForwardModelBaseClass
from pyrevs_runs import serve

# The score is a tenth of the distance, so that only the right well reaches the target.
SETTINGS = f"""
ams = {{ntrajectories = {sys.argv[1]}, nsplititer = 100000, variant = "ams", min_score = 0.02}}
trajectory = {{step_size = 0.01, targetscore = 0.95}}
"""


class ThreeHoles(ForwardModelBaseClass):
    def _init_model(self, m_id, params):
        self.place, self.rng = (-0.75, 0.0), np.random.default_rng()

    def _advance(self, step, time, dt, noise, need_end_state):
        x, y = self.place
        a, b = 6 * math.exp(-(x**2) - (y - 1 / 3) ** 2), -6 * math.exp(-(x**2) - (y - 5 / 3) ** 2)
        c, d = -10 * math.exp(-((x - 1) ** 2) - y**2), -10 * math.exp(-((x + 1) ** 2) - y**2)
        along = -0.8 * x**3 + (a + b) * x + c * (x - 1) + d * (x + 1)
        across = -0.8 * (y - 1 / 3) ** 3 + a * (y - 1 / 3) + b * (y - 5 / 3) + (c + d) * y
        size = math.sqrt(2 * dt / 4.1)
        self.place = x + along * dt + size * noise[0], y + across * dt + size * noise[1]
        return dt

    def get_current_state(self):
        return self.place

    def set_current_state(self, state):
        self.place = state

    def score(self):
        x, y = self.place
        to_go = math.hypot(x - 1, y)
        # pyREVS never ends if all its paths tie, so those that have arrived must differ.
        return 1 - to_go / 10 if to_go < 0.2 else math.hypot(x + 1, y) / 10

    def make_noise(self):
        return self.rng.standard_normal(2)


if __name__ == "__main__":
    serve(ThreeHoles, SETTINGS)
