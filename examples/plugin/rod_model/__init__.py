"""A raretail model that wraps a separately compiled simulator."""

import ctypes
from importlib.util import find_spec

import numpy as np

_simulator = ctypes.CDLL(find_spec(f"{__name__}.simulator").origin)
_array = np.ctypeslib.ndpointer(np.float64, flags="C")
_simulator.advance_rods.argtypes = [_array, _array, ctypes.c_size_t, ctypes.c_size_t, ctypes.c_double]
_simulator.advance_rods.restype = None


class Rod:
    """The temperature in the middle of a rod that is randomly heated at one end."""

    dt = 0.05

    def __init__(self, cells=5, conductivity=1.0):
        if not (isinstance(cells, int) and 1 <= cells <= 10_000):
            raise ValueError("cells must be a whole number from 1 to 10,000")
        self.dimension, self.conductivity = cells, conductivity

    def initial(self, count, rng):
        return np.zeros((count, self.dimension))

    def advance(self, states, t0, t1, rng):
        states = np.ascontiguousarray(states, np.float64)
        # All randomness comes from `rng`: that is what makes clones part, and a seed repeat.
        heat = np.sqrt(t1 - t0) * rng.standard_normal(len(states))
        _simulator.advance_rods(states, heat, len(states), self.dimension, self.conductivity * (t1 - t0))
        return states

    def observe(self, states):
        return states[:, self.dimension // 2]
