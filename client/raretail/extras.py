"""Libraries that only some of a result's forms need."""

from importlib import import_module
from typing import Any


def optional(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        raise ImportError(
            f"this needs {name}, which raretail does not install by default: pip install {name}"
        ) from None
