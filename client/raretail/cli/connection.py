"""Finds the service that a command should use, or starts one for as long as the command runs."""

import contextlib
import logging
import signal
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import platformdirs

from raretail.client import Client
from raretail.transport import Transport
from raretail_service.folder import KEY_HEADER, Door, FolderInUseError, folder_for_this_node, is_ours, running_door

LOG_FILE = "run.log"
PAUSE_SECONDS = 0.5


class _FolderTransport(Transport):
    """Follows a data folder. If its service goes away, as another command's does, this one starts its own."""

    def __init__(self, folder: Path, workers: int | None, stack: contextlib.ExitStack) -> None:
        self.folder = folder
        self.workers = workers
        self.stack = stack
        self.has_a_job = False
        door = self._find()
        super().__init__(door.url, None, retry_seconds=120)
        self._enter(door)

    def _start_a_service(self) -> None:
        from raretail_service.server import running_service
        from raretail_worker.config import Config

        config = Config.load(data_dir=self.folder, host="127.0.0.1", port=0, workers=self.workers)
        with contextlib.suppress(FolderInUseError):
            # Another command may win the lock, and write here meanwhile.
            output = self.stack.enter_context((config.private_folder() / LOG_FILE).open("ab"))
            logging.getLogger().setLevel(logging.ERROR)
            signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
            self.stack.enter_context(running_service(config, output))

    def _find(self) -> Door:
        while not ((door := running_door(self.folder)) and is_ours(door)):
            if not door:
                self._start_a_service()
            elif self.has_a_job:  # It is in this folder, so another node's service must end first.
                time.sleep(PAUSE_SECONDS)
            else:
                self.folder = folder_for_this_node(self.folder)
        return door

    def _enter(self, door: Door) -> None:
        self.url = self.http.base_url = door.url
        self.http.headers[KEY_HEADER] = door.key or ""

    def relocate(self) -> None:
        self.has_a_job = True
        self._enter(self._find())


class _FolderClient(Client):
    def __init__(self, transport: _FolderTransport) -> None:
        self._transport = transport


@contextlib.contextmanager
def connect(url: str | None, data_dir: Path | None, runs_jobs: bool = False) -> Iterator[Client]:
    folder = (data_dir or platformdirs.user_data_path("raretail")).expanduser().absolute()
    with contextlib.ExitStack() as stack:
        if url:
            yield stack.enter_context(Client(url))
            return
        transport = _FolderTransport(folder_for_this_node(folder), None if runs_jobs else 0, stack)
        if transport.folder != folder:
            print(f"Another node has the data folder, so this one uses {transport.folder}", file=sys.stderr)
        yield stack.enter_context(_FolderClient(transport))
