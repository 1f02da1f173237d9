"""Very small probabilities in stochastic and chaotic systems.

The names below are the public interface. They load on first use, so that importing raretail is instant.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from raretail.client import Client, Job, Sweep
    from raretail.comparison import Comparison, compare
    from raretail.errors import (
        AccessError,
        ConflictError,
        JobCancelledError,
        LimitError,
        NotFoundError,
        ServiceError,
        UnreachableError,
    )
    from raretail.local import estimate
    from raretail.result import Result
    from raretail_engine.errors import JobFailedError, RaretailError, SpecError
    from raretail_engine.models.plugins import PythonModel
    from raretail_engine.spec.job import JobSpec

__all__ = [
    "AccessError",
    "Client",
    "Comparison",
    "ConflictError",
    "Job",
    "JobCancelledError",
    "JobFailedError",
    "JobSpec",
    "LimitError",
    "NotFoundError",
    "PythonModel",
    "RaretailError",
    "Result",
    "ServiceError",
    "SpecError",
    "Sweep",
    "UnreachableError",
    "compare",
    "estimate",
]
_HOMES = (
    "raretail_engine.errors",
    "raretail.errors",
    "raretail_engine.spec.job",
    "raretail.client",
    "raretail.comparison",
    "raretail_engine.models.plugins",
    "raretail.local",
)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("raretail")
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := import_module(home), name):
            return getattr(module, name)
    raise AttributeError(f"module 'raretail' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
