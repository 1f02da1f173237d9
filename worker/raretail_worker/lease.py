"""Holding a task: renewing its lease, hearing that it is lost, and writing under it."""

import logging
import math
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sqlalchemy import Connection
from sqlalchemy.exc import DataError, IntegrityError, ProgrammingError, SQLAlchemyError
from sqlalchemy.orm import Session

from raretail_engine.errors import JobFailedError
from raretail_store import tasks
from raretail_store.database import Database, cause_of
from raretail_store.errors import LeaseLost

HEARTBEAT_SECONDS = 0.5
# However many workers there are, together they beat about so often a second, and wait their turn to be accounted so.
BEAT_RATE = 40
ACCOUNTING_RATE = 4
BEATS_IN_A_LEASE = 3
MAX_WRITE_FAILURES = 3
LASTING_ERRORS = (DataError, IntegrityError, ProgrammingError)
INTERRUPT = signal.SIGURG

log = logging.getLogger("raretail")


class MakingWay(BaseException):
    """Another job's turn has come."""


class Lease:
    """Use as a context manager, on the main thread."""

    def __init__(self, database: Database, claim: tasks.Claim, seconds: float) -> None:
        self.database = database
        self.claim = claim
        self.seconds = seconds
        self.steps_done = 0
        self.should_make_way = False
        self._charged_until = time.monotonic()
        self._is_lost = self._is_interruptible = False
        self._yields_at = math.inf
        self._over = threading.Event()
        self._heart = threading.Thread(target=self._beat, daemon=True)

    def __enter__(self) -> "Lease":
        signal.signal(INTERRUPT, self._interrupt)
        self._heart.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._over.set()
        self._heart.join()

    def seconds_used(self) -> float:
        """Since the last time that this was asked."""
        before = self._charged_until
        self._charged_until = time.monotonic()
        return self._charged_until - before

    def extend(self, connection: Connection) -> None:
        tasks.touch(connection, self.claim.lease, self.seconds, self.steps_done)

    def _renew(self, in_turn: bool) -> None:
        lease = self.claim.lease
        if in_turn:
            with self.database.writing() as session:
                self.should_make_way = tasks.renew(session, lease, self.seconds, self.seconds_used(), self.steps_done)
        else:
            with self.database.beside_the_writers() as connection:
                self.extend(connection)

    def _beat(self) -> None:
        crowd = self.claim.crowd
        pause = max(HEARTBEAT_SECONDS, min(crowd / BEAT_RATE, self.seconds / BEATS_IN_A_LEASE))
        while not self._over.wait(pause):
            try:
                self._renew(in_turn=time.monotonic() - self._charged_until >= crowd / ACCOUNTING_RATE)
            except SQLAlchemyError as error:
                log.warning("job=%s cannot renew its lease: %s", self.claim.job_id, cause_of(error))
            except LeaseLost:
                self._is_lost = True
            if self._is_lost or self._must_yield:
                signal.pthread_kill(threading.main_thread().ident or 0, INTERRUPT)

    @property
    def _must_yield(self) -> bool:
        return self.should_make_way and time.monotonic() > self._yields_at

    def _interrupt(self, *_: Any) -> None:
        if self._is_interruptible and (self._is_lost or self._must_yield):
            self._is_interruptible = False
            raise LeaseLost if self._is_lost else MakingWay

    @contextmanager
    def interruptible(self, patience: float = math.inf) -> Iterator[None]:
        """Within this, a cancellation stops even a slow Python model. After `patience`, so does another's turn."""
        try:
            self._yields_at = time.monotonic() + patience
            self._is_interruptible = True
            self._interrupt()
            yield
        finally:
            self._is_interruptible = False

    def _database_takes_writes(self) -> bool:
        try:
            with self.database.writing() as session:
                tasks.renew(session, self.claim.lease, self.seconds, 0, self.steps_done)
        except SQLAlchemyError:
            return False
        return True

    def persist(self, write: Callable[[], None]) -> None:
        """Waits out a database that is down. One that is up, and still refuses this, fails the job."""
        refusals = 0
        while True:
            try:
                return write()
            except SQLAlchemyError as error:
                log.warning("job=%s cannot write its results: %s", self.claim.job_id, cause_of(error))
                refusals += isinstance(error, LASTING_ERRORS) or self._database_takes_writes()
                if refusals == MAX_WRITE_FAILURES:
                    raise JobFailedError(
                        f"The results could not be written to the database: {cause_of(error)}"
                    ) from error
                time.sleep(HEARTBEAT_SECONDS)

    def commit(self, change: Callable[[Session, str], None]) -> None:
        def write() -> None:
            with self.database.writing() as session:
                change(session, self.claim.lease)

        self.persist(write)
