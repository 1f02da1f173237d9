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


def in_history(dynamics: Dynamics, state: Memory, row: int, step: Value) -> Memory:
    """Where a particle keeps the sites of the variable at `row` for that step."""
    place = dynamics.rows
    for history in dynamics.histories:
        if history.row == row:
            return state + (step % history.slots * history.rows + place)
        place += history.rows * history.slots
    raise LookupError(row)


def lagged(dynamics: Dynamics, state: Memory, row: int, site: Index, position: Value) -> Value:
    """`position` is a scalar, in steps. Between two steps it goes in a line, and before the first it stays."""
    nearest = position.intrinsic("rint")
    position = abs(position - nearest).test("<", ON_A_STEP).choose(nearest, position).intrinsic("maxnum", 0)
    whole = position.intrinsic("floor")
    before, after = (in_history(dynamics, state, row, whole.to(I64) + k)[site] for k in (0, 1))
    return (after - before).times_plus((position - whole).to(before.element), before)
