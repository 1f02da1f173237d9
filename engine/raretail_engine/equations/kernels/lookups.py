"""Values that are looked up by position: in a table of `interp`, and in a variable's history."""

from raretail_engine.equations.tables import SLOPES, STARTS, VALUES, place_of
from raretail_engine.equations.tree import Dynamics, Node
from raretail_engine.equations.vectors.values import I64, Index, Local, Memory, Value

ON_A_STEP = 1e-6  # In steps. A time this near to one is meant to be it.


def interpolated(node: Node, constants: Memory, x: Value) -> Value:
    """The value or the slope, by bisection. A scalar `x` is looked up once for all lanes."""
    code = x.code
    starts, values, slopes = (constants + place_of(node, row) for row in (STARTS, VALUES, SLOPES))
    first = Local(code.constant(0, I64, x.lanes))
    count = Local(code.integer(int(node.number)))
    for _ in code.loop(0, (int(node.number) - 1).bit_length()):
        half = count.get() >> 1
        first.set_where(starts.gathered(first.get() + half).test("<=", x), first.get() + half)
        count.set(count.get() - half)
    slope = slopes.gathered(first.get())
    if node.op == "interp_slope":
        return slope
    return slope.times_plus(x - starts.gathered(first.get()), values.gathered(first.get()))


def _row_in_history(dynamics: Dynamics, row: int, step: Value) -> Value:
    place = dynamics.rows
    for history in dynamics.histories:
        if history.row == row:
            return (step + history.slots) % history.slots * history.rows + place
        place += history.rows * history.slots
    raise LookupError(row)


def in_history(dynamics: Dynamics, state: Memory, row: int, step: Value) -> Memory:
    """Where a particle keeps the sites of the variable at `row` for that step."""
    return state + _row_in_history(dynamics, row, step)


def _remembered(dynamics: Dynamics, state: Memory, row: int, site: Index, step: Value) -> Value:
    if not step.lanes:
        return in_history(dynamics, state, row, step)[site]
    rows = _row_in_history(dynamics, row, step) + site
    return state.viewed(None).gathered(rows * step.lanes + step.code.lane_numbers(step.lanes))


def lagged(dynamics: Dynamics, state: Memory, row: int, site: Index, position: Value) -> Value:
    """`position` is in steps, for all lanes or for each. One that is not a number gives a value that is none either.

    Between two steps the value goes in a line, and before the start it is the initial one. That is still kept for
    step -1, where an event at the start has changed step 0.
    """
    nearest = position.intrinsic("rint")
    position = abs(position - nearest).test("<", ON_A_STEP).choose(nearest, position)
    whole = position.intrinsic("maxnum", -1).intrinsic("floor")
    before, after = (_remembered(dynamics, state, row, site, whole.to(I64) + k) for k in (0, 1))
    share = position.test("<", 0).choose(0, position - whole)
    return (after - before).times_plus(share.to(before.element), before)
