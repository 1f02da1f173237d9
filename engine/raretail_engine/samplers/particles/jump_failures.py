"""Why a path's jumps stopped, in words."""

import numpy as np

from raretail_engine.equations.kernels.layout import JumpFault, most_pieces
from raretail_engine.equations.reading import jump_field
from raretail_engine.equations.sites import Extent
from raretail_engine.models.kind import Snapshot
from raretail_engine.models.problem import Problem

NEGATIVE_RATE = "A rate must be 0 where its jump cannot happen; guard it, as in max(rate, 0)."


def jump_at(problem: Problem, row: int) -> str:
    """The rate at this row among those of all jumps and sites."""
    jumps = problem.system.dynamics.jumps
    assert jumps
    for index, (jump, rate) in enumerate(zip(problem.spec.model.jumps or [], jumps.rates, strict=True)):
        if row < rate.rows:
            return f"{jump_field(index, jump)}.rate" + f" at site {Extent.of(rate).index_of(row)}" * bool(rate.size)
        row -= rate.rows
    raise LookupError(row)


def jump_failure(problem: Problem, snapshot: Snapshot, has_run_away: bool) -> str | None:
    """None if the jumps were not at fault."""
    if not len(snapshot.jump_faults) or not (snapshot.jump_faults[0] > 0).any():
        return None
    lane = int(np.argmax(snapshot.jump_faults[0] > 0))
    fault, time = snapshot.jump_faults[:, lane]
    rates = snapshot.rates[:, lane]
    opening = f"The model failed at t = {time:.6g}:"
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
