"""Scores each particle of a deterministic model by where it is heading: it is run on a little, and then put back."""

from raretail_engine.equations.kernels.layout import SUCCESS
from raretail_engine.errors import JobFailedError
from raretail_engine.models.kind import States
from raretail_engine.samplers.particles.simulation import Simulation
from raretail_engine.samplers.particles.structures import Clock, History, Population


def observe_ahead(
    simulation: Simulation, states: States, now: Population, past: History, first: int, last: int, step: int
) -> int:
    """As `States.observe`, but with the scores and the features of the later state."""
    stops = simulation.setup.stops
    later = min(step + simulation.settings.look_ahead_steps, int(stops[-1]))
    failed_slot = states.observe(first, last, step)
    if failed_slot != SUCCESS or step in (stops[0], later) or first == last:
        return failed_slot
    start = past.starts[now.clock[Clock.STOP]]
    present = [*states.arrays(last).values(), now.outcome[:last], past.values[:, start : start + last]]
    saved = [array.copy(order="K") for array in present]
    try:
        is_sound = states.advance(first, last, step, later) == SUCCESS and states.observe(first, last, later) == SUCCESS
    except JobFailedError:
        is_sound = False
    now.clock[Clock.MODEL_STEPS] += (last - first) * (later - step)
    for array, copy in zip(present, saved, strict=True):
        array[...] = copy
    # Any score is unbiased, and a blow-up is reported when a particle really comes to it.
    return SUCCESS if is_sound else states.observe(first, last, step)
