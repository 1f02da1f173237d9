"""Lorenz '96 by RK4 in NumPy, JAX or plain numba loops: integration alone, each in the fastest form that was found.

For each line of input it integrates 1000 trajectories, and prints the seconds per particle-step and the mean energy.
"""

import sys
import time

import numpy as np

SITES, STEPS, FORCING, PARTICLES = 32, 640, 256.0, 1000
DT = 1.27 / STEPS


def with_numpy():
    """Sites by rows with a halo, and no temporary arrays."""
    point = np.empty((SITES + 3, PARTICLES))
    slope, total, term = np.empty((3, SITES, PARTICLES))
    inner = point[2:-1]

    def integrate(x):
        for _ in range(STEPS):
            inner[:] = total[:] = x
            for share, lead in ((DT / 6, DT / 2), (DT / 3, DT / 2), (DT / 3, DT), (DT / 6, None)):
                point[:2], point[-1] = point[-3:-1], point[2]
                np.multiply(np.subtract(point[3:], point[:-3], slope), point[1:-2], slope)
                np.add(np.subtract(slope, inner, slope), FORCING, slope)
                np.add(total, np.multiply(slope, share, term), total)
                if lead:
                    np.add(x, np.multiply(slope, lead, term), inner)
            x[:] = total
        return x

    return integrate


def with_jax():
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)

    def drift(x):
        ring = jnp.concatenate([x[-2:], x, x[:1]])
        return ring[1:-2] * (ring[3:] - ring[:-3]) - x + FORCING

    def step(_, x):
        k1 = drift(x)
        k2 = drift(x + DT / 2 * k1)
        k3 = drift(x + DT / 2 * k2)
        return x + DT / 6 * (k1 + 2 * k2 + 2 * k3 + drift(x + DT * k3))

    compiled = jax.jit(lambda x: jax.lax.fori_loop(0, STEPS, step, x))
    return lambda x: np.asarray(compiled(x))


def with_numba():
    """One trajectory at a time, with a halo so that no index needs a remainder."""
    from numba import njit

    @njit(fastmath=True, inline="always")
    def stage(point, x, total, following, share, lead):
        point[0], point[1], point[SITES + 2] = point[SITES], point[SITES + 1], point[2]
        for i in range(SITES):
            slope = point[i + 1] * (point[i + 3] - point[i]) - point[i + 2] + FORCING
            total[i] += share * slope
            following[i + 2] = x[i] + lead * slope

    @njit(fastmath=True)
    def integrate(states):
        x, total, a, b = np.empty(SITES), np.empty(SITES), np.empty(SITES + 3), np.empty(SITES + 3)
        for particle in range(PARTICLES):
            total[:] = states[:, particle]
            for _ in range(STEPS):
                for i in range(SITES):
                    a[i + 2] = x[i] = total[i]
                stage(a, x, total, b, DT / 6, DT / 2)
                stage(b, x, total, a, DT / 3, DT / 2)
                stage(a, x, total, b, DT / 3, DT)
                stage(b, x, total, a, DT / 6, 0.0)
            states[:, particle] = total
        return states

    return integrate


integrate, rng = {"numpy": with_numpy, "jax": with_jax, "numba": with_numba}[sys.argv[1]](), np.random.default_rng(0)
for _ in sys.stdin:
    start, began = rng.normal(0, 0.1, (SITES, PARTICLES)), time.perf_counter()
    end = integrate(start)
    print((time.perf_counter() - began) / PARTICLES / STEPS, np.mean(end**2) / 2, flush=True)
