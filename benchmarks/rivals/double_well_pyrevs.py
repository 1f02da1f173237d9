"""The double well at eps = 0.025 by pyREVS's TAMS, with 100 trajectories and no database on disk.

For each line of input it makes one run, and prints its seconds and its estimate.
"""

import contextlib
import math
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
from pyrevs.core import ForwardModelBaseClass, Snapshot
from pyrevs.sampler import build_sampler

# pyREVS 1.1.0 calls Snapshot[...](...), which a frozen dataclass with slots refuses on Python 3.11.7.
Snapshot.__class_getitem__ = classmethod(lambda cls, _: cls)

SETTINGS = """
sampler = {strategy = "ams"}
runtime = {loglevel = "ERROR"}
ams = {ntrajectories = 100, nsplititer = 100000, variant = "tams", end_time = 10.0}
trajectory = {step_size = 0.01, end_time = 10.0, targetscore = 0.95}
runner = {type = "asyncio", nworkers = 1}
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
    for _ in sys.stdin:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
            Path("input.toml").write_text(SETTINGS)
            began = time.perf_counter()
            sampler = build_sampler(DoubleWell, [])
            sampler.run()
            report = time.perf_counter() - began, sampler.database.get_event_probability()
            del sampler
        print(*report, flush=True)
