"""Keeps child processes alive, and sweeps up after those that die, here or elsewhere."""

import contextlib
import itertools
import logging
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import IO

from sqlalchemy.exc import SQLAlchemyError
from sqlalchemy.orm import Session

from raretail_engine.errors import printable
from raretail_store import space, tasks
from raretail_store.database import Database, cause_of
from raretail_worker.config import Config, StartupError
from raretail_worker.tickets import Tickets

POLL_SECONDS = 0.05
SWEEP_SECONDS = 1.0
RESTART_SECONDS = 1.0
GRACE_SECONDS = 4.0
CALM_SECONDS = 1.5
HOUSEKEEPING_SWEEPS = 10
SPARE_PAGES = 1024  # SQLite may keep so many free.
FALSE_STARTS = 3
LOG_TAIL = 600
_SIGNAL_NAMES = {number.value: number.name for number in signal.Signals}

log = logging.getLogger("raretail")


def worker_name(pid: int) -> str:
    return f"{socket.gethostname()}:{pid}"


def _cause_of_exit(code: int) -> str:
    if code >= 0:
        return f"it exited with status {code}"
    hint = ", which is what the system sends when memory runs out" if -code == signal.SIGKILL else ""
    return f"it was killed by {_SIGNAL_NAMES.get(-code, f'signal {-code}')}{hint}"


@contextlib.contextmanager
def _logging_errors() -> Iterator[None]:
    """One bad pass must not end a loop that the whole server depends on."""
    try:
        yield
    except SQLAlchemyError as error:
        log.warning("the database cannot be reached: %s", cause_of(error))
    except Exception:
        log.exception("the supervisor met an unexpected error")


@dataclass
class Child:
    command: list[str]
    is_worker: bool
    process: subprocess.Popen[bytes] | None = None
    started_at: float = -RESTART_SECONDS
    false_starts: int = 0  # In a row.

    def kill_group(self) -> None:
        """Its own session holds whatever a model has started."""
        if self.process:
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()


class Supervisor:
    """Children are started by this thread alone: on Linux they are tethered to the thread, not the process."""

    def __init__(
        self, config: Config, database: Database, tickets: Tickets, broker: list[str] | None, output: IO[bytes] | None
    ) -> None:
        self.config = config
        self.database = database
        self.tickets = tickets
        self.output = output
        worker = [sys.executable, "-P", "-m", "raretail_worker.process"]
        self.children = [Child(broker, False)] if broker else []
        self.children += [Child(worker, True) for _ in range(config.workers)]
        self._stopping = threading.Event()
        self._threads = [threading.Thread(target=target, daemon=True) for target in (self._supervise, self._sweep)]

    def start(self) -> None:
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stopping.set()
        for thread in self._threads:
            thread.join()

    def _revive(self, child: Child) -> None:
        if child.process and (code := child.process.poll()) is not None:
            name = worker_name(child.process.pid)
            cause = _cause_of_exit(code)
            log.warning("the %s %s is restarted: %s", "worker" if child.is_worker else "broker", name, cause)
            child.kill_group()
            child.process = None
            child.false_starts = child.false_starts + 1 if code > 0 and not self._any_busy([name]) else 0
            self._try(lambda session: tasks.rescue_from_worker(session, name, cause))
            if child.is_worker and all(each.false_starts >= FALSE_STARTS for each in self.children if each.is_worker):
                self._give_up()
        if child.process is None and time.monotonic() - child.started_at >= RESTART_SECONDS:
            tether = [sys.executable, "-I", "-S", str(Path(__file__).with_name("tether.py")), str(os.getpid())]
            child.started_at = time.monotonic()
            try:
                child.process = subprocess.Popen(
                    tether + child.command,
                    env=self.config.environment(),
                    stdin=subprocess.DEVNULL,
                    stdout=self.output if child.is_worker else subprocess.DEVNULL,
                    stderr=self.output,
                    start_new_session=True,
                )
            except OSError as error:
                log.error("cannot start %s: %s", child.command[0], error)

    def _give_up(self) -> None:
        """Nobody reads the log of a service that one command has started, so that would wait for ever."""
        if self.output and not self.config.database_url:
            tail = Path(self.output.name).read_bytes()[-LOG_TAIL:].decode(errors="replace")
            error = printable(f"The workers cannot start. {self.output.name} ends: {' '.join(tail.split())}")
            self._try(lambda session: tasks.fail_waiting_jobs(session, error))

    def _supervise(self) -> None:
        try:
            while not self._stopping.is_set():
                for child in self.children:
                    with _logging_errors():
                        self._revive(child)
                self._stopping.wait(POLL_SECONDS)
        finally:
            self._shut_down()

    def _shut_down(self) -> None:
        """Workers get a moment to store a checkpoint. The broker holds nothing worth saving."""
        workers = [child.process for child in self.children if child.is_worker and child.process]
        names = [worker_name(process.pid) for process in workers]
        deadline = time.monotonic() + GRACE_SECONDS
        for process in workers:
            process.terminate()
        while time.monotonic() < deadline and self._any_busy(names):
            time.sleep(POLL_SECONDS)
        for child in reversed(self.children):
            child.kill_group()
        for name in names:
            self._try(partial(tasks.rescue_from_worker, worker=name, cause=None))

    def _any_busy(self, names: list[str]) -> bool:
        try:
            with self.database.reading() as session:
                return tasks.any_held_by(session, names)
        except SQLAlchemyError:
            return False

    def _try(self, change: Callable[[Session], None]) -> None:
        with _logging_errors(), self.database.writing() as session:
            change(session)

    def _sweep(self) -> None:
        """Puts back what a lost worker held, and replaces the tickets that a broker lost."""
        calm_since = swept_at = time.time()
        for sweeps in itertools.takewhile(lambda _: not self._stopping.wait(SWEEP_SECONDS), itertools.count()):
            with _logging_errors():
                with self.database.reading() as session:
                    waiting = tasks.count_waiting(session)
                    # Only the writers' clock, which is the database's, decides. This one may be a little off.
                    may_have_expired = tasks.any_expired(session, time.time() + self.config.lease_seconds / 2)
                # After an outage or a sleep, healthy workers get a moment to renew their leases.
                calm_since = time.time() if time.time() - swept_at > 5 * SWEEP_SECONDS else calm_since
                if (may_have_expired or sweeps % HOUSEKEEPING_SWEEPS == 0) and time.time() - calm_since > CALM_SECONDS:
                    with self.database.writing() as session:
                        if time.time() - swept_at <= 5 * SWEEP_SECONDS:  # They may have waited for the lock too.
                            tasks.rescue_expired(session)
                        else:
                            calm_since = time.time()
                swept_at = time.time()
                self.tickets.top_up(waiting)
                if sweeps % HOUSEKEEPING_SWEEPS == 0:
                    self._keep_house()

    def _keep_house(self) -> None:
        if days := self.config.retention_days:
            space.delete_expired(self.database, time.time() - days * 86_400)
        space.reclaim(self.database, SPARE_PAGES)
        space.keep_a_reserve(self.database)


def wait_for_signal() -> Callable[[], object]:
    """From now on Ctrl-C, SIGTERM and a hang-up do nothing but end the wait that this returns."""
    received: list[int] = []
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if number != signal.SIGHUP or signal.getsignal(number) != signal.SIG_IGN:  # Respects nohup.
            signal.signal(number, lambda number, _: received.append(number))

    def wait() -> None:
        while not received:
            time.sleep(POLL_SECONDS)

    return wait


def run_workers(config: Config) -> None:
    """Workers for a shared database and broker, until a signal comes."""
    if not config.broker_url:
        raise StartupError("a worker needs RARETAIL_BROKER_URL, and the server's RARETAIL_DATABASE_URL")
    wait = wait_for_signal()
    config.start_logging()
    supervisor = Supervisor(config, config.migrated_database(), Tickets(config.broker_url), None, None)
    supervisor.start()
    try:
        wait()
    finally:
        supervisor.stop()
