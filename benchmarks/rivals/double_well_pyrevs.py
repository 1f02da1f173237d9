"""The double well at eps = 0.025 by pyREVS's TAMS, with 100 trajectories."""

import math

import numpy as np
from pyrevs.core import ForwardModelBaseClass
from pyrevs_runs import serve

SETTINGS = """
ams = {ntrajectories = 100, nsplititer = 100000, variant = "tams", end_time = 10.0}
trajectory = {step_size = 0.01, end_time = 10.0, targetscore = 0.95}
"""


class DoubleWell(ForwardModelBaseClass):
    def _init_model(self, m_id, params):
        self.x, self.rng = -1.0, np.random.default_rng()

    def _advance(self, step, time, dt, noise, need_end_state):
        self.x += dt * (self.x - self.x**3) + math.sqrt(0.05 * dt) * noise
        return dt

    def get_current_state(self):
        return self.x

    def set_current_state(self, state):
        self.x = state

    def score(self):
        return (self.x + 1) / 2

    def make_noise(self):
        return self.rng.standard_normal()


if __name__ == "__main__":
    serve(DoubleWell, SETTINGS)
