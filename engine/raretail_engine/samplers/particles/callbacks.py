"""Python functions behind an address, which the loop calls like any kernel."""

import ctypes
import inspect
from collections.abc import Callable

from raretail_engine.equations.kernels.layout import KERNEL

FAILED = 0


class Callback:
    """An exception cannot cross machine code, so it is kept in `errors` for the loop's caller to raise."""

    def __init__(self, function: Callable[..., int], errors: list[BaseException]) -> None:
        taken = len(inspect.signature(function).parameters)

        def guarded(_: int, *arguments: int) -> int:
            if errors:
                return FAILED
            try:
                return function(*arguments[:taken])
            except BaseException as error:
                errors.append(error)
                return FAILED

        self._pointer = KERNEL(guarded)
        # `ctypes.cast` would make a cycle, which keeps a run's arrays until the garbage collector comes.
        self.address = ctypes.c_void_p.from_address(ctypes.addressof(self._pointer)).value or 0
