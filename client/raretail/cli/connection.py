"""Finds the service that a command should use, or starts one for as long as the command runs."""

import contextlib
import logging
import signal
import sys
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from raretail.client import Client
from raretail.transport import Transport
from raretail_service.folder import FolderInUseError, running_url

LOG_FILE = "run.log"


class _FolderTransport(Transport):
    """Follows a data folder. If its service goes away, as another command's does, this one starts its own."""

    def __init__(self, folder: Path, workers: int | None, stack: contextlib.ExitStack) -> None:
        self.folder = folder
        self.workers = workers
        self.stack = stack
        super().__init__(self._find(), None, retry_seconds=120)

    def _find(self) -> str:
        while (url := running_url(self.folder)) is None:
            from raretail_service.server import running_service
            from raretail_worker.config import Config

            config = Config.load(data_dir=self.folder, host="127.0.0.1", port=0, workers=self.workers)
            with contextlib.suppress(FolderInUseError):
                output = self.stack.enter_context((config.private_folder() / LOG_FILE).open("wb"))
                logging.getLogger().setLevel(logging.ERROR)
                signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
                return self.stack.enter_context(running_service(config, output))
        return url

    def relocate(self) -> None:
        self.url = self.http.base_url = self._find()


class _FolderClient(Client):
    def __init__(self, transport: _FolderTransport) -> None:
        self._transport = transport


@contextlib.contextmanager
def connect(url: str | None, data_dir: Path | None, runs_jobs: bool = False) -> Iterator[Client]:
    folder = (data_dir or platformdirs.user_data_path("raretail")).expanduser().absolute()
    with contextlib.ExitStack() as stack:
        yield stack.enter_context(
            Client(url) if url else _FolderClient(_FolderTransport(folder, None if runs_jobs else 0, stack))
        )
