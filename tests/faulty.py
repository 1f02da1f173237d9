"""Python models: a sound one, and some that misbehave halfway through a run."""

import multiprocessing
import os
import signal
import time

import numpy as np


class OrnsteinUhlenbeck:
    dimension, dt = 1, 1 / 16

    def initial(self, count, rng):
        return np.zeros((count, 1))

    def advance(self, states, t0, t1, rng):
        if t0 == 1:
            self.halfway()
        decay = np.exp(t0 - t1)
        return decay * states + np.sqrt((1 - decay**2) / 2) * rng.standard_normal(states.shape)

    def observe(self, states):
        return states[:, 0]

    def halfway(self):
        pass


class Raising(OrnsteinUhlenbeck):
    def halfway(self):
        raise ValueError("the ocean is \0too <b>salty")


class Crashing(OrnsteinUhlenbeck):
    def halfway(self):
        os.kill(os.getpid(), signal.SIGKILL)


class Sleeping(OrnsteinUhlenbeck):
    def halfway(self):
        time.sleep(600)


class Forking(OrnsteinUhlenbeck):
    def halfway(self):
        child = multiprocessing.get_context("spawn").Process(target=os.getpid)
        child.start()
        child.join()
        assert child.exitcode == 0
