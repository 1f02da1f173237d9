"""The kernel that reads particles at a selection: outcome, score, and values to keep."""

from llvmlite import ir

from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import SUCCESS, Probes, Shape, Slot
from raretail_engine.equations.kernels.vector import F32, F64, Index, Local, Value

LARGEST_FEATURE = 1e37


def emit_measures(module: ir.Module, shape: Shape, probes: Probes) -> None:
    """measure(context, first tile, last tile, step)"""
    kernel = ModelKernel(module, "measure", shape)
    lanes = kernel.lanes
    coefficients = kernel.array(Slot.COEFFICIENTS, F64)

    def keep(slot: Slot, row: Index, tile: Value, value: Value) -> None:
        (kernel.array(slot, F32) + kernel.slot(Slot.STRIDE) * row).viewed(lanes)[tile] = value

    for tile in kernel.loop(*kernel.arguments[1:3]):
        evaluation = Evaluation(kernel, kernel.tile(tile), kernel.time(kernel.arguments[3]))
        evaluation.prepare(shape.observable, *probes.tracked, *probes.features)
        evaluation.so_far = evaluation.value(shape.observable) if shape.over == "final" else kernel.so_far[tile]
        for row, node in enumerate(probes.tracked):
            keep(Slot.VALUES, row, tile, evaluation.value(node))
        sums = [Local(kernel.constant(0, F64, lanes)) for _ in range(1 + probes.is_learned)]
        first = 0
        rows = sum(feature.rows for feature in probes.features)
        for feature in probes.features:
            for site, (value,) in evaluation.sites(feature.rows, feature):
                if probes.is_learned:  # A power of the state may overflow where the model itself does not.
                    value = value.test(">", LARGEST_FEATURE).choose(LARGEST_FEATURE, value)
                    value = value.test("<", -LARGEST_FEATURE).choose(-LARGEST_FEATURE, value)
                for number, total in enumerate(sums):
                    total.set(value.times_plus(coefficients[site + first + number * rows], total.get()))
                with kernel.when(kernel.slot(Slot.TRACE).test("!=", 0)):
                    keep(Slot.TRACE, site + first, tile, value)
            first += feature.rows
        for slot, total in zip((Slot.SCORE, Slot.SAFEGUARD), sums, strict=False):
            kernel.array(slot, F64, lanes)[tile] = total.get()
        kernel.array(Slot.OUTCOME, F64, lanes)[tile] = evaluation.so_far * probes.sign
        # With room to spare, so that the rules can add scores up without overflow.
        kernel.fail_if((sums[0].get() * 1e20).not_finite() | evaluation.so_far.not_finite(), tile)
    kernel.finish(SUCCESS)
