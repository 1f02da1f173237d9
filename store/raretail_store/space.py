"""Who uses the store's space, what they may use, and giving it back to the disk."""

import contextlib
import os
import shutil
import sqlite3
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from sqlalchemy import func, select
from sqlalchemy.exc import OperationalError
from sqlalchemy.orm import Session

from raretail_engine.errors import quoted
from raretail_engine.results.jobs import ACTIVE
from raretail_store import jobs
from raretail_store.database import Database
from raretail_store.errors import MissingError
from raretail_store.finding import is_an_id
from raretail_store.tables import Job, User

# Deleting must itself write. So a file holds some room, and is given up when the disk is full.
RESERVE_FILE = "reserve"
MOST_RESERVE = 16 * 2**20
RESERVE_PART = 8  # Of the disk, at most.
LEAST_FREE = 2**20
PAGES_AT_A_TIME = 256
LARGEST_LISTED = 20
INCREMENTAL = 2


class Share(NamedTuple):
    owner: str | None
    jobs: int
    stored_bytes: int


class Holding(NamedTuple):
    """All that an admin may know of a private job."""

    id: str
    owner: str | None
    status: str
    stored_bytes: int
    created_at: float


def shares(session: Session) -> list[Share]:
    size = func.sum(Job.stored_bytes)
    query = select(User.name, func.count(), size).select_from(Job).outerjoin(User).group_by(User.name)
    return [Share(name, count, int(stored)) for name, count, stored in session.execute(query.order_by(size.desc()))]


def largest_jobs(session: Session) -> list[Holding]:
    query = select(Job.id, User.name, Job.status, Job.stored_bytes, Job.created_at).outerjoin(User)
    return [Holding(*row) for row in session.execute(query.order_by(Job.stored_bytes.desc()).limit(LARGEST_LISTED))]


def any_job(session: Session, job_id: str) -> Job:
    if is_an_id(job_id) and (job := session.scalar(select(Job).where(Job.id == job_id))):
        return job
    raise MissingError(f"there is no job {quoted(job_id)}")


def is_full(database: Database) -> bool:
    return database.file is not None and shutil.disk_usage(database.file.parent).free < LEAST_FREE


def _reserve_of(file: Path) -> Path:
    return file.with_name(RESERVE_FILE)


def keep_a_reserve(database: Database) -> None:
    if database.file is None or (reserve := _reserve_of(database.file)).exists():
        return
    disk = shutil.disk_usage(reserve.parent)
    if disk.free > 2 * (size := min(MOST_RESERVE, disk.total // RESERVE_PART)):
        with contextlib.suppress(OSError), reserve.open("wb") as file:
            if hasattr(os, "posix_fallocate"):
                os.posix_fallocate(file.fileno(), 0, size)
            else:
                file.write(bytes(size))


def make_room(database: Database) -> None:
    if database.file and is_full(database):
        _reserve_of(database.file).unlink(missing_ok=True)


def reclaim(database: Database, least_pages: int = 1) -> None:
    """SQLite's free pages go back to the disk, a few at a time so that writers can come between."""
    if database.file is None:
        return
    with contextlib.suppress(sqlite3.OperationalError), database.outside_transactions() as connection:

        def pragma(name: str) -> int:
            return int(connection.execute(f"PRAGMA {name}").fetchone()[0])

        if pragma("auto_vacuum") != INCREMENTAL or (free := pragma("freelist_count")) < least_pages:
            return
        for _ in range(0, free, PAGES_AT_A_TIME):
            with contextlib.suppress(sqlite3.OperationalError):  # On a full disk it may need the next pages to go.
                pragma("wal_checkpoint(PASSIVE)")
            connection.executescript(f"BEGIN IMMEDIATE; PRAGMA incremental_vacuum({PAGES_AT_A_TIME}); COMMIT")
        connection.execute("PRAGMA busy_timeout = 500")  # A reader, such as a backup, must not hold writers up.
        pragma("wal_checkpoint(TRUNCATE)")


def compact(database: Database) -> None:
    """Rewrites the database, which needs room for a copy of what it holds, and makes writers wait."""
    with database.outside_transactions() as connection:
        if database.file:
            connection.executescript("PRAGMA auto_vacuum = INCREMENTAL; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")
        else:
            connection.execute("VACUUM FULL runs, checkpoint_chunks")


def allow_shrinking(database: Database) -> None:
    """A file of format 1 cannot shrink until it has been rewritten once."""
    if database.file is None:
        return
    with database.outside_transactions() as connection:
        can_shrink = connection.execute("PRAGMA auto_vacuum").fetchone()[0] == INCREMENTAL
    if not can_shrink and shutil.disk_usage(database.file.parent).free > 3 * database.file.stat().st_size:
        with contextlib.suppress(sqlite3.OperationalError):
            compact(database)


def delete_job(database: Database, find: Callable[[Session], Job]) -> None:
    """On a full disk too."""
    for is_last_try in (False, True):
        make_room(database)
        try:
            with database.writing() as session:
                jobs.remove(session, find(session))
            break
        except OperationalError:
            if is_last_try:
                raise
    reclaim(database)


def delete_expired(database: Database, before: float) -> None:
    query = select(Job.number).where(Job.status.not_in(ACTIVE), Job.ended_at < before)
    with database.reading() as session:
        expired = session.scalars(query.limit(100)).all()
    for number in expired:
        with database.writing() as session:
            if session.scalar(query.where(Job.number == number)):  # Unless it has just been extended.
                jobs.remove(session, session.get_one(Job, number))
    if expired:
        reclaim(database)
