"""A model's outcome as a function of all its draws, as standard normals, with the gradient."""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtr

from raretail_engine.equations.adjoint import adjoint_of
from raretail_engine.equations.kernels.layout import KERNEL, Context, Shape
from raretail_engine.equations.kernels.loader import host, load
from raretail_engine.equations.kernels.shooting import emit_shooting
from raretail_engine.models.problem import Problem
from raretail_engine.models.tiles import address_of, aligned
from raretail_engine.samplers.routes.design_points import Floats
from raretail_engine.spec.job import sign_of

LANES = 8
BACKWARD_COST = 2  # In steps forward.


class OverBudgetError(Exception):
    pass


class Shooter:
    """A point is a column with the draws of moment 0, the start, and then those of each step.

    An outcome is read at a step of its own: the last, or for a first passage any. `model_steps` counts the cost.
    """

    def __init__(self, problem: Problem, most_steps: float = math.inf) -> None:
        model = problem.system.dynamics
        adjoint = adjoint_of(problem.stepping.dynamics, problem.observable)
        dynamics = adjoint.dynamics
        self.problem = problem
        self.steps = problem.trajectory_steps
        self.normals = model.normals
        self.width = model.normals + model.uniforms
        self.size = (self.steps + 1) * self.width
        self.model_steps = 0
        self.most_steps = most_steps
        shape = Shape(dynamics, problem.observable, "final", 8, host().vector_bytes, most_lanes=LANES)
        self.lanes = shape.lanes
        self._library = load(emit_shooting, shape, adjoint)
        self._given = aligned((self.steps + 2, dynamics.normals + dynamics.uniforms, self.lanes), float)
        self.scheme_uniforms = self._given[:, self.width :]  # For its signs, which are held fixed.
        self.scheme_uniforms[:] = 0.25
        self._gradients = aligned(self._given.shape, float)
        self._states = aligned((self.steps + 1, dynamics.rows, self.lanes), float)
        self._shares = aligned((2, self.steps + 1, self.lanes), float)
        self._costate = aligned((dynamics.rows, self.lanes), float)
        self._outcome = aligned((self.lanes,), float)
        self._arrays = {
            Context.CONSTANTS: problem.fork_system().constants,
            Context.SCRATCH: aligned((shape.scratch_rows, self.lanes), float),
            Context.GIVEN: self._given,
            Context.GRADIENTS: self._gradients,
            Context.STATE: self._states,
            Context.SHARES: self._shares,
            Context.COSTATE: self._costate,
            Context.OUTCOME: self._outcome,
        }
        self._context = np.zeros(len(Context), np.int64)
        self._context[Context.ORIGIN] = problem.spin_up_steps
        for entry, array in self._arrays.items():
            self._context[entry] = address_of(array)

    def _weights_in_time(self, ends: NDArray[np.intp]) -> Floats:
        problem = self.problem
        weights = np.zeros((self.steps + 1, len(ends)))
        if problem.accumulates:
            weights[:] = problem.shares_in_time()[:, None]
        else:
            weights[ends, np.arange(len(ends))] = 1
        return weights

    def _shoot(self, points: Floats, ends: NDArray[np.intp], goes_back: bool, costates: Floats | None = None) -> Floats:
        """One tile. Returns the gradients, which are empty unless it goes back."""
        count = points.shape[1]
        cost = count * self.steps * (1 + BACKWARD_COST * goes_back)
        if self.model_steps + cost > self.most_steps:
            raise OverBudgetError
        self.model_steps += cost
        draws = points.reshape(self.steps + 1, self.width, count)
        latent = draws[:, self.normals :]
        self._given[:-1, : self.normals, :count] = draws[:, : self.normals]
        self._given[:-1, self.normals : self.width, :count] = np.clip(ndtr(latent), 1e-300, 1 - 2.0**-53)
        self._given[-1, : self.width] = self._given[-2, : self.width]
        weights = self._weights_in_time(ends)
        self._shares[:] = 0
        self._shares[int(costates is not None), :, :count] = weights * (
            sign_of(self.problem.spec) if costates is None else 1
        )
        self._costate[:, :count] = 0 if costates is None else costates
        KERNEL(self._library.address("shoot"))(address_of(self._context), self.steps, goes_back, 0, 0)
        if not goes_back:
            return np.empty((0, count))
        gradients = self._gradients[:-1, : self.width, :count].copy()
        gradients[:, self.normals :] *= np.exp(-(latent**2) / 2) / math.sqrt(2 * math.pi)
        return gradients.reshape(self.size, count)

    def _tiles(self, count: int) -> list[slice]:
        return [slice(first, min(first + self.lanes, count)) for first in range(0, count, self.lanes)]

    def outcomes(self, points: Floats, ends: NDArray[np.intp], with_gradients: bool) -> tuple[Floats, Floats]:
        values = np.empty(len(ends))
        gradients = np.empty((self.size * with_gradients, len(ends)))
        for tile in self._tiles(len(ends)):
            gradients[:, tile] = self._shoot(points[:, tile], ends[tile], with_gradients)
            values[tile] = self._outcome[: tile.stop - tile.start]
        return values, gradients

    def pulled_back(self, costates: Floats, ends: NDArray[np.intp]) -> Floats:
        """The gradients of costate . state, along the path whose draws are all 0."""
        gradients = np.empty((self.size, len(ends)))
        for tile in self._tiles(len(ends)):
            gradients[:, tile] = self._shoot(
                np.zeros((self.size, tile.stop - tile.start)), ends[tile], True, costates[:, tile]
            )
        return np.nan_to_num(gradients, posinf=0, neginf=0)

    def states(self, point: Floats) -> Floats:
        """Along one path, with a row for each step."""
        self._shoot(point[:, None], np.array([self.steps]), False)
        return self._states[:, :, 0].copy()
