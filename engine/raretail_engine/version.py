"""The engine's fingerprint, and the folder where code compiled under it is kept."""

import hashlib
import os
import tempfile
import warnings
from functools import cache
from importlib.metadata import version
from pathlib import Path

import platformdirs


@cache
def engine_version() -> str:
    """Changes whenever the bits that a seed gives might: with the source, or with a numerical library."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.rglob("*.py")):
        digest.update(path.read_bytes())
    for library in ("llvmlite", "numba", "numpy", "scipy"):
        digest.update(version(library).encode())
    return digest.hexdigest()[:16]


@cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    return tempfile.TemporaryDirectory(prefix="raretail-")


@cache
def cache_folder() -> Path:
    """Private, because it holds machine code; temporary where the user's cache cannot be written."""
    root = Path(os.environ.get("RARETAIL_CACHE_DIR") or platformdirs.user_cache_dir("raretail"))
    folder = root / engine_version()
    try:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.TemporaryFile(dir=folder) as probe:
            probe.write(b".")
    except OSError as error:
        warnings.warn(
            f"raretail compiles afresh each time, since {root} cannot be written: {error.strerror}", stacklevel=1
        )
        return Path(_temporary_folder().name)
    return folder
