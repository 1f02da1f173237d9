"""Why a path's jumps or events stopped, in words."""

import numpy as np

from raretail_engine.equations.kernels.layout import JumpFault, most_pieces, most_turns
from raretail_engine.equations.sites import Extent
from raretail_engine.models.kind import Snapshot
from raretail_engine.models.problem import Problem
from raretail_engine.spec.model import field_of

NEGATIVE_RATE = "A rate must be 0 where its jump cannot happen; guard it, as in max(rate, 0)."


def jump_at(problem: Problem, row: int) -> str:
    """The rate at this row among those of all jumps and sites."""
    jumps = problem.system.dynamics.jumps
    assert jumps
    for index, (jump, rate) in enumerate(zip(problem.spec.model.jumps or [], jumps.rates, strict=True)):
        if row < rate.rows:
            return f"{field_of('jumps', index, jump)}.rate" + f" at site {Extent.of(rate).index_of(row)}" * bool(
                rate.size
            )
        row -= rate.rows
    raise LookupError(row)


def jump_failure(problem: Problem, snapshot: Snapshot, has_run_away: bool) -> str | None:
    """None if neither was at fault."""
    if not len(snapshot.jump_faults) or not (snapshot.jump_faults[0] > 0).any():
        return None
    lane = int(np.argmax(snapshot.jump_faults[0] > 0))
    fault, time = snapshot.jump_faults[:, lane]
    opening = f"The model failed at t = {time:.6g}:"
    if fault >= JumpFault.CASCADE:
        index = int(fault) - JumpFault.CASCADE
        return (
            f"{opening} {field_of('events', index, (problem.spec.model.events or [])[index])} was still being set off "
            f"after {most_turns(problem.system.dynamics):,} events in a row, with no time between them. Events that "
            "set each other off must come to an end."
        )
    rates = snapshot.rates[:, lane]
    if (rates < 0).any():
        row = int(np.argmax(rates < 0))
        return f"{opening} {jump_at(problem, row)} is negative, {rates[row]:.6g}. {NEGATIVE_RATE}"
    fastest = int(np.argmax(rates))
    if fault == JumpFault.TOO_MANY:
        return (
            f"{opening} a step took more than {most_pieces(problem.system.dynamics):,} jumps, and "
            f"{jump_at(problem, fastest)} has come to {rates[fastest]:.3g}. If the rates are meant to be so high, give "
            "a smaller dt; if not, the process explodes."
        )
    if has_run_away:
        return None
    if fault == JumpFault.CEILING:
        return f"{opening} a rate has no finite bound during this step. Keep divisors that vary in time away from zero."
    return f"{opening} {jump_at(problem, fastest)} is not a finite number. Check it, and the changes that led there."
