"""The kernel that reads particles at a selection: outcome, score, and values to keep."""

from collections.abc import Callable

from llvmlite import ir

from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import SUCCESS, Context, Probes, Shape
from raretail_engine.equations.kernels.paths import is_beyond
from raretail_engine.equations.kernels.proposals import records_of, stratum_of
from raretail_engine.equations.proposals import Record
from raretail_engine.equations.vectors.values import F64, I64, Index, Local, Value

LARGEST_FEATURE = 1e140  # So that its square is finite.
HEADROOM = 1e20  # So that the rules can add scores up without overflow.


def _next_up(x: Value) -> Value:
    """So that what equals a level is beyond it, and nothing else in the engine need know of `inclusive`."""
    bits = (x + 0.0).bits_as(I64)  # Adding zero turns minus zero into zero.
    return x.test("<", 0).choose(bits - 1, bits + 1).bits_as(F64)


def observe_tile(
    kernel: ModelKernel, probes: Probes, tile: Value, step: Value, as_outcome: Callable[[Value], Value] = lambda x: x
) -> Value:
    """Gives the lanes in which something is not finite."""
    shape = kernel.shape
    lanes = kernel.lanes
    coefficients = kernel.array(Context.COEFFICIENTS, F64)

    def keep(entry: Context, row: Index, value: Value) -> None:
        (kernel.array(entry, F64) + kernel.context(Context.STRIDE) * row).viewed(lanes)[tile] = value

    evaluation = Evaluation(kernel, kernel.tile(tile), kernel.time(step))
    evaluation.prepare(shape.observable, *probes.tracked, *probes.features)
    evaluation.so_far = evaluation.value(shape.observable) if shape.over == "final" else kernel.so_far[tile]
    for row, node in enumerate(probes.tracked):
        keep(Context.VALUES, row, evaluation.value(node))
    sums = [Local(kernel.constant(0, F64, lanes)) for _ in range(1 + probes.is_learned + probes.alternatives)]
    first = 0
    rows = sum(feature.rows for feature in probes.features)
    for feature in probes.features:
        for site, (value,) in evaluation.sites(feature.rows, feature):
            if probes.is_learned:  # A power of the state may overflow where the model itself does not.
                value = value.test(">", LARGEST_FEATURE).choose(LARGEST_FEATURE, value)
                value = value.test("<", -LARGEST_FEATURE).choose(-LARGEST_FEATURE, value)
            for number, total in enumerate(sums):
                total.set(value.times_plus(coefficients[site + first + number * rows], total.get()))
            with kernel.when(kernel.context(Context.TRACE).test("!=", 0)):
                keep(Context.TRACE, site + first, value)
        first += feature.rows
    if shape.over in ("max", "min"):  # What a path that has run away scores no longer matters.
        is_decided = is_beyond(kernel, evaluation.so_far, Context.DECIDED)
        for total in sums:
            total.set((is_decided & (total.get() * HEADROOM).not_finite()).choose(0, total.get()))
    if probes.alternatives:
        leading = sums[0].get().like(0)
        for number, total in enumerate(sums[2:], 1):
            is_larger = total.get().test(">", sums[0].get())
            leading = is_larger.choose(leading.like(number), leading)
            sums[0].set(is_larger.choose(total.get(), sums[0].get()))
        kernel.array(Context.LEADING, F64, lanes)[tile] = leading
    if shape.proposal:
        records = records_of(kernel, kernel.tile(tile))
        kernel.array(Context.STRATUM, F64, lanes)[tile] = stratum_of(records)
        if kernel.shares_time and not probes.alternatives:
            kernel.array(Context.LEADING, F64, lanes)[tile] = records[Record.ROUTE]
    for entry, total in zip((Context.SCORE, Context.SAFEGUARD), sums, strict=False):
        kernel.array(entry, F64, lanes)[tile] = total.get()
    outcome = as_outcome(evaluation.so_far) * probes.sign
    kernel.array(Context.OUTCOME, F64, lanes)[tile] = _next_up(outcome) if probes.is_inclusive else outcome
    return (sums[0].get() * HEADROOM).not_finite() | evaluation.so_far.not_finite()


def emit_observe(module: ir.Module, shape: Shape, probes: Probes) -> None:
    """observe(context, first slot, last slot, step)"""
    kernel = ModelKernel(module, "observe", shape)
    for tile in kernel.tiles():
        kernel.fail_if(observe_tile(kernel, probes, tile, kernel.arguments[3]), tile)
    kernel.finish(SUCCESS)
