"""Ornstein-Uhlenbeck with a selection at every step, in `particles`: no history, summaries or genealogy.

For each line of input it makes one run, and prints the seconds per particle-step and the estimate of P(x > 2).
"""

import math
import sys
import time

import numpy as np
import particles

STEPS, TILT, COUNT = 256, 4.0, int(sys.argv[1])
DECAY = math.exp(-2 / STEPS)
SPREAD = math.sqrt((1 - DECAY**2) / 2)
rng = np.random.default_rng(0)


class Tilted(particles.FeynmanKac):
    def M0(self, count):
        return SPREAD * rng.standard_normal(count)

    def M(self, t, before):
        return DECAY * before + SPREAD * rng.standard_normal(len(before))

    def logG(self, t, before, x):
        return TILT * (x if t == 0 else x - before)


for _ in sys.stdin:
    began = time.perf_counter()
    run = particles.SMC(fk=Tilted(STEPS), N=COUNT, resampling="systematic", ESSrmin=1, collect="off")
    run.run()
    estimate = math.exp(run.logLt) * np.sum(run.W * np.exp(-TILT * run.X) * (run.X > 2))
    print((time.perf_counter() - began) / COUNT / STEPS, estimate, flush=True)
