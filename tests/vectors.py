"""Runs a piece of vector code on arrays."""

import numpy as np

from raretail_engine.equations.kernels import loader
from raretail_engine.equations.kernels.expressions import Kernel
from raretail_engine.equations.kernels.layout import KERNEL
from raretail_engine.equations.vectors.values import F64, I64

LANES = 8


def compiled(function, inputs, outputs):
    """Runs `function` on vectors of the input arrays, and returns the vectors that it gives as rows."""
    element, inputs = I64 if inputs[0].dtype == np.int64 else F64, np.array(inputs)
    count = inputs.shape[1] // LANES

    def emit(module):
        kernel = Kernel(module, "f")
        source, target = (kernel.memory(address, element, LANES) for address in kernel.arguments[1:3])
        for vector in kernel.loop(0, count):
            for row, value in enumerate(function(*(source[vector + row * count] for row in range(len(inputs))))):
                target[vector + row * count] = value.bits_as(element)
        kernel.finish(0)

    library = loader.Library(loader.host().machine().emit_object(loader.optimised(loader.host(), emit)))
    results = np.empty((outputs, inputs.shape[1]), inputs.dtype)
    KERNEL(library.address("f"))(0, inputs.ctypes.data, results.ctypes.data, 0, 0)
    return results
