"""Runs a command so that nothing it starts can outlive it, or this process."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from pathlib import Path
from subprocess import DEVNULL, PIPE
from typing import NamedTuple

WATCH_SECONDS = 0.25
GRACE_SECONDS = 1.0  # For a launcher such as mpirun to end its ranks on other nodes.


class Ending(NamedTuple):
    """`status` is negative for a signal. `stopped` is why it was ended, if it was."""

    status: int
    cpu_seconds: float
    seconds: float
    stopped: str | None


class _Reaper:
    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.process: subprocess.Popen[bytes] | None = None

    def tell(self, group: int) -> None:
        """A group that has started, or the negative of one that has ended."""
        with self.lock:
            if self.process is None or self.process.poll() is not None:
                if group < 0:
                    return
                command = [sys.executable, "-I", "-S", str(Path(__file__).with_name("reaper.py"))]
                self.process = subprocess.Popen(
                    command, bufsize=0, stdin=PIPE, stdout=DEVNULL, stderr=DEVNULL, start_new_session=True
                )
            assert self.process.stdin
            with contextlib.suppress(OSError):
                self.process.stdin.write(b"%+d\n" % group)


_reaper = _Reaper()


def _signal_group(group: int, number: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, number)


def run_command(
    command: list[str], folder: Path, environment: dict[str, str], log: Path, why_stop: Callable[[float], str | None]
) -> Ending:
    """`why_stop` is asked now and then, with the seconds so far."""
    began = time.monotonic()
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdin=DEVNULL, stdout=output, stderr=output, start_new_session=True
        )
    _reaper.tell(process.pid)
    is_over = threading.Event()
    reasons: list[str] = []

    def watch() -> None:
        while not is_over.wait(WATCH_SECONDS):
            if reason := why_stop(time.monotonic() - began):
                reasons.append(reason)
                _signal_group(process.pid, signal.SIGTERM)
                if not is_over.wait(GRACE_SECONDS):
                    _signal_group(process.pid, signal.SIGKILL)
                return

    threading.Thread(target=watch, daemon=True).start()
    try:
        _, status, usage = os.wait4(process.pid, 0)
        process.returncode = os.waitstatus_to_exitcode(status)
    finally:
        is_over.set()
        _signal_group(process.pid, signal.SIGKILL)
        _reaper.tell(-process.pid)
    return Ending(
        process.returncode, usage.ru_utime + usage.ru_stime, time.monotonic() - began, next(iter(reasons), None)
    )
