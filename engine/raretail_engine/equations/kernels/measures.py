"""The kernel that reads particles at a selection: outcome, score, and values to keep."""

from llvmlite import ir

from raretail_engine.equations.kernels.expressions import Evaluation, ModelKernel
from raretail_engine.equations.kernels.layout import SUCCESS, Probes, Shape, Slot
from raretail_engine.equations.kernels.vector import F32, F64, Index, Local, Value


def emit_measures(module: ir.Module, shape: Shape, probes: Probes) -> None:
    """measure(context, first tile, last tile, step)"""
    kernel = ModelKernel(module, "measure", shape)
    lanes, coefficients = kernel.lanes, kernel.array(Slot.COEFFICIENTS, F64)

    def keep(slot: Slot, row: Index, tile: Value, value: Value) -> None:
        (kernel.array(slot, F32) + kernel.slot(Slot.STRIDE) * row).viewed(lanes)[tile] = value

    for tile in kernel.loop(*kernel.arguments[1:3]):
        evaluation = Evaluation(kernel, kernel.tile(tile), kernel.time(kernel.arguments[3]))
        evaluation.prepare(shape.observable, *probes.tracked, *probes.features)
        evaluation.so_far = evaluation.value(shape.observable) if shape.over == "final" else kernel.so_far[tile]
        for row, node in enumerate(probes.tracked):
            keep(Slot.VALUES, row, tile, evaluation.value(node))
        score, first = Local(kernel.constant(0, F64, lanes)), 0
        for feature in probes.features:
            for site, (value,) in evaluation.sites(feature.rows, feature):
                score.set(value.times_plus(coefficients[site + first], score.get()))
                with kernel.when(kernel.slot(Slot.TRACE).test("!=", 0)):
                    keep(Slot.TRACE, site + first, tile, value)
            first += feature.rows
        kernel.array(Slot.SCORE, F64, lanes)[tile] = score.get()
        kernel.array(Slot.OUTCOME, F64, lanes)[tile] = evaluation.so_far * probes.sign
        if shape.over in ("max", "min"):
            kernel.array(Slot.PRESENT, F64, lanes)[tile] = evaluation.value(shape.observable) * probes.sign
        kernel.fail_if(score.get().not_finite() | evaluation.so_far.not_finite(), tile)
    kernel.finish(SUCCESS)
