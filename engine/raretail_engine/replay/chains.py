"""Trajectories of a listed chain: its states are listed again, and fresh paths are drawn to the level."""

import math

import numpy as np

from raretail_engine.replay.sample import INTERVALS, Request, Sample, cannot_replay, check_size
from raretail_engine.samplers.listing.drawing import draw, knows_its_jumps, routes_taken
from raretail_engine.samplers.listing.effort import TooDearError
from raretail_engine.samplers.listing.questions import Projection
from raretail_engine.samplers.listing.runner import levels_of, listed_chain
from raretail_engine.samplers.listing.summary import values_along
from raretail_engine.spec.method import Listing


def of_a_chain(request: Request) -> Sample | None:
    """A path that has ended, or has passed the level, keeps its last value."""
    problem = request.problem
    method = request.evidence.plan.groups[request.group].method
    assert isinstance(method, Listing)
    rows = problem.system.dynamics.rows * request.with_state
    check_size(request.count, INTERVALS + 1, 1 + len(problem.spec.paths) + rows)
    if not (chain := listed_chain(problem, method, levels_of(problem))):
        raise cannot_replay("the states can no longer be listed")
    chain.effort.spent = 0.0
    try:
        with np.errstate(all="ignore"):
            projection = Projection(chain)
            if not 0 < projection.solve(request.level).value < math.inf:
                return None
            drawn = draw(projection, request.level, request.count, np.random.default_rng(problem.spec.seed))
    except TooDearError:
        raise cannot_replay("they make too many jumps to be drawn") from None
    times = np.linspace(0, drawn.end_times.max(), INTERVALS + 1)
    values, states = values_along(chain, drawn, np.tile(times, (request.count, 1)))
    last_changes = drawn.time[np.searchsorted(drawn.path, np.arange(request.count), "right") - 1]
    names, ranks = problem.jump_routes
    return Sample(
        times=times,
        weights=np.full(request.count, 1 / request.count),
        families=np.arange(request.count),
        values=values.transpose(1, 2, 0),
        states=chain.states[states] if rows else None,
        crossing_times=last_changes if problem.is_first_passage else None,
        end_times=drawn.end_times if problem.always_splits else None,
        routes=[names[route] for route in routes_taken(drawn, ranks)] if names and knows_its_jumps(drawn) else [],
    )
