"""The pool seam: somewhere to submit tasks. This file has those of the local machine."""

import contextlib
import fcntl
import socket
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, Protocol

import loky

from raretail_engine.simulators.spreading.site import Site

POLL_SECONDS = 0.02
IDLE_SECONDS = 30


class Pool(Protocol):
    def submit(self, function: Callable[[Any], Any], task: Any) -> Future[Any]:
        """A future fails with `WorkerLostError` if the process that had its task is gone."""

    def tend(self) -> None:
        """Called often while tasks wait. Replaces workers that were lost."""

    def release(self, is_abandoned: bool) -> None:
        """No more tasks come for now. If abandoned, those still running are not wanted."""


class WorkerLostError(Exception):
    pass


def relayed(future: Future[Any], losses: tuple[type[BaseException], ...]) -> Future[Any]:
    """With a library's own errors for a lost worker as `WorkerLostError`."""
    relay: Future[Any] = Future()

    def hand_on(_: Future[Any]) -> None:
        if not relay.set_running_or_notify_cancel():
            return
        if future.cancelled() or isinstance(future.exception(), losses):
            relay.set_exception(WorkerLostError())
        elif error := future.exception():
            relay.set_exception(error)
        else:
            relay.set_result(future.result())

    relay.add_done_callback(lambda _: relay.cancelled() and future.cancel())
    future.add_done_callback(hand_on)
    return relay


class CommandPool:
    """For tasks that only wait for a command. The slots are file locks, which all of a machine's jobs share."""

    def __init__(self, site: Site, scratch: Path) -> None:
        self.threads = ThreadPoolExecutor(site.slots)
        self.locks = [scratch / ".slots" / f"{socket.gethostname()}-{slot}" for slot in range(site.slots)]
        self.locks[0].parent.mkdir(exist_ok=True)
        self.is_released = threading.Event()

    @contextlib.contextmanager
    def _slot(self) -> Iterator[None]:
        while not self.is_released.is_set():
            for path in self.locks:
                with path.open("ab") as lock:
                    try:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                    except BlockingIOError:
                        continue
                    except OSError:  # Some network disks have no locks.
                        pass
                    yield
                    return
            time.sleep(POLL_SECONDS)
        raise WorkerLostError

    def _in_a_slot(self, function: Callable[[Any], Any], task: Any) -> Any:
        with self._slot():
            return function(task)

    def submit(self, function: Callable[[Any], Any], task: Any) -> Future[Any]:
        return self.threads.submit(self._in_a_slot, function, task)

    def tend(self) -> None:
        pass

    def release(self, is_abandoned: bool) -> None:
        self.is_released.set()
        self.threads.shutdown(cancel_futures=True)


class ProcessPool:
    """For Python models. loky, unlike multiprocessing, can send a class that was defined in a notebook."""

    def __init__(self, site: Site) -> None:
        self.slots = site.slots

    def _executor(self) -> Any:
        return loky.get_reusable_executor(self.slots, timeout=IDLE_SECONDS)

    def submit(self, function: Callable[[Any], Any], task: Any) -> Future[Any]:
        return relayed(self._executor().submit(function, task), (loky.BrokenProcessPool,))

    def tend(self) -> None:
        pass

    def release(self, is_abandoned: bool) -> None:
        if is_abandoned:
            self._executor().shutdown(wait=False, kill_workers=True)
