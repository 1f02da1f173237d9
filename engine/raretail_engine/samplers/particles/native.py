"""How the loop is compiled, and how it calls kernels by address."""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic

from raretail_engine.version import cache_folder

Function = TypeVar("Function", bound=Callable[..., Any])


_HELPER = {"error_model": "numpy", "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "_nrt": False}


def helper(function: Function) -> Function:
    """Compiled into its caller. It allocates nothing, so arrays need no reference counts."""
    return cast(Function, numba.njit(function, **_HELPER))


def hot_helper(function: Function) -> Function:
    """For one that is called for single particles. A real call would copy every field of its tuples of arrays."""
    return cast(Function, numba.njit(function, forceinline=True, **_HELPER))


def inlined(function: Function) -> Function:
    """For a helper that mostly calls others: LLVM would otherwise optimise all of them once more."""
    return cast(Function, numba.njit(function, inline="always"))


def _if_there_is_room(save: Callable[..., None]) -> Callable[..., None]:
    """numba lets a full disk fail the compilation itself."""

    def tried(*arguments: Any) -> None:
        with contextlib.suppress(OSError):
            save(*arguments)

    return tried


def entry_point(function: Function) -> Function:
    """Cached under the engine's fingerprint, since numba misses changes in other files. Give it one signature
    only: numba's index has no lock, and with one entry processes cannot confuse each other's."""
    before = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(cache_folder())
    try:
        compiled = numba.njit(function, cache=True, nogil=True, no_cfunc_wrapper=True, error_model="numpy", _nrt=False)
    finally:
        numba.config.CACHE_DIR = before
    compiled._cache.save_overload = _if_there_is_room(compiled._cache.save_overload)
    return cast(Function, compiled)


def _call(_: Any, address: Any, context: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Calls a kernel. An array is passed as its address."""
    given = (address, context, a, b, c, d)

    def emit(target: Any, builder: Any, signature: Any, values: Any) -> Any:
        word = ir.IntType(64)
        words = [
            builder.ptrtoint(target.make_array(kind)(target, builder, value).data, word)
            if isinstance(kind, numba.types.Array)
            else target.cast(builder, value, kind, numba.int64)
            for kind, value in zip(signature.args, values, strict=True)
        ]
        return builder.call(builder.inttoptr(words[0], ir.FunctionType(word, [word] * 5).as_pointer()), words[1:])

    return numba.int64(*map(numba.types.unliteral, given)), emit


def _as_float(_: Any, bits: Any) -> Any:
    return numba.float64(numba.int64), lambda _, builder, __, values: builder.bitcast(values[0], ir.DoubleType())


def _call_scalar(_: Any, address: Any, x: Any) -> Any:
    """Calls one of SciPy's compiled functions of one float."""

    def emit(_: Any, builder: Any, __: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.DoubleType(), [ir.DoubleType(), ir.IntType(32)])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), [values[1], ir.IntType(32)(0)])

    return numba.float64(numba.int64, numba.float64), emit


call: Callable[..., int] = intrinsic(_call)
call_scalar: Callable[[int, float], float] = intrinsic(_call_scalar)
as_float: Callable[[int], float] = intrinsic(_as_float)
