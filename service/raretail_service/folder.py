"""Which server, if any, is running on a data folder."""

import fcntl
import os
import time
from pathlib import Path
from typing import IO

from raretail_engine.errors import RaretailError

LOCK_FILE = "server.lock"
STARTUP_SECONDS = 60


class FolderInUseError(RaretailError):
    pass


def _open(folder: Path) -> IO[str]:
    return os.fdopen(os.open(folder / LOCK_FILE, os.O_RDWR | os.O_CREAT, 0o600), "r+")


def lock_folder(folder: Path) -> IO[str]:
    """The system drops the lock when its holder dies, however it dies. The holder writes its address in the file."""
    file = _open(folder)
    for _ in range(5):  # Someone who is only looking holds it for an instant.
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            time.sleep(0.02)
        else:
            file.truncate()
            return file
    with file:
        address = file.read().strip()
    raise FolderInUseError(
        f"a raretail server is already running on the data folder {folder}{address and ', at ' + address}; "
        "use that one, stop it, or choose another --data-dir"
    )


def running_url(folder: Path) -> str | None:
    """Waits for a server that is still starting."""
    deadline = time.monotonic() + STARTUP_SECONDS
    while (folder / LOCK_FILE).exists() and time.monotonic() < deadline:
        with _open(folder) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
            except BlockingIOError:
                if address := file.read().strip():
                    return address
            else:
                return None
        time.sleep(0.05)
    return None
