"""The kernel that follows one tile of paths along given draws, and goes back for the outcome's gradient by them."""

from llvmlite import ir

from raretail_engine.equations.adjoint import Adjoint, Sensitivities
from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import SUCCESS, Context, Shape
from raretail_engine.equations.kernels.paths import Path
from raretail_engine.equations.vectors.values import F64, Local, Memory, Value


def _pull_back(
    kernel: ModelKernel, found: Sensitivities, at: Memory, step: Value, costate: Memory, by_draws: Memory
) -> None:
    evaluation = Evaluation(kernel, at, kernel.time(step)).prepare(*(node for _, node in found))
    for leaf, node in found:
        target = costate if leaf.op == "state" else by_draws + kernel.dynamics.normals * (leaf.op == "uniform")
        for site, (value,) in evaluation.sites(leaf.rows, node):
            target[site + leaf.index] = value


def emit_shooting(module: ir.Module, shape: Shape, adjoint: Adjoint) -> None:
    """shoot(context, steps, whether to go back). The outcome is the sum over the steps of a share times the observable.

    Draws and gradients have a block for each moment: the start, each step, and one to spare. States have one for each
    step's beginning and the last's end. The costate at the end is added to what `COSTATE` holds.
    """
    kernel = ModelKernel(module, "shoot", shape)
    rows = shape.dynamics.rows
    width = shape.dynamics.normals + shape.dynamics.uniforms
    steps, goes_back = kernel.arguments[1:3]
    given, gradients, states, shares, final_costate, outcome = (
        kernel.array(entry, F64, kernel.lanes)
        for entry in (Context.GIVEN, Context.GRADIENTS, Context.STATE, Context.SHARES, Context.COSTATE, Context.OUTCOME)
    )
    joined = kernel.reserve(2 * rows + 1, F64)  # The state, the costate and the share.
    path = Path(kernel, [joined, *(kernel.reserve(rows + 1, F64) for _ in range(3))])
    earlier = path.buffers[1]

    def load_draws(moment: Value) -> None:
        for row in kernel.loop(0, width):
            kernel.draws["normal"][row] = given[moment * width + row]

    load_draws(kernel.integer(0))
    path.start()
    total = Local(kernel.constant(0, F64, kernel.lanes))
    for step in kernel.loop(0, steps + 1):
        kernel.copy_rows(path.state, states + step * rows)
        counts = shares[step].test("!=", 0)
        with kernel.when(counts.any()):
            total.set(
                counts.choose(path.value(shape.observable, step).times_plus(shares[step], total.get()), total.get())
            )
        load_draws(step + 1)
        path.move(step)
    outcome[0] = total.get()

    with kernel.when(goes_back.test("!=", 0)):
        for row in kernel.rows():
            joined[row + rows] = total.get().like(0)
        for back in kernel.loop(0, steps + 1):
            step = steps - back
            kernel.copy_rows(states + step * rows, joined)
            joined[2 * rows] = shares[step]
            load_draws(step + 1)
            _pull_back(kernel, adjoint.of_step, joined, step, earlier, gradients + (step + 1) * width)
            for row in kernel.rows():
                # A path may diverge after the step that its outcome is read at.
                pulled = earlier[row].not_finite().choose(0, earlier[row])
                joined[row + rows] = pulled + final_costate[row] * shares[step + steps + 1]
        load_draws(kernel.integer(0))
        _pull_back(kernel, adjoint.of_start, joined, kernel.integer(0), earlier, gradients)
    kernel.finish(SUCCESS)
