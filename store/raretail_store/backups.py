"""Backups. One is an SQLite file whichever database it came from, and can be restored to either."""

import contextlib
import itertools
import os
import shutil
import sqlite3
import tempfile
from collections.abc import Iterator
from pathlib import Path

from sqlalchemy import Connection, MetaData, delete, func, insert, select, text
from sqlalchemy.exc import SQLAlchemyError

from raretail_migrations import NewerSchemaError, current_revision, upgrade
from raretail_store import tasks
from raretail_store.database import Database, cause_of
from raretail_store.errors import StoreError
from raretail_store.tables import Base, CheckpointChunk, Job

ROWS_AT_A_TIME = 200
LOG_SUFFIXES = ("-wal", "-shm")
REPLACED = ".before-restore"


def _with_suffix(file: Path, suffix: str) -> Path:
    return file.with_name(file.name + suffix)


@contextlib.contextmanager
def _draft_beside(file: Path) -> Iterator[Path]:
    """Private, since it holds everyone's jobs."""
    with tempfile.TemporaryDirectory(prefix=".raretail-", dir=file.parent) as folder:
        (draft := Path(folder, "draft.db")).touch(mode=0o600)
        yield draft


def _put_in_place(draft: Path, file: Path) -> None:
    with contextlib.closing(sqlite3.connect(draft)) as connection:
        connection.execute("PRAGMA journal_mode = DELETE")  # So that it is whole in one file.
    with draft.open("rb") as stream:
        os.fsync(stream.fileno())
    for suffix in LOG_SUFFIXES:  # A stale log would be played over the new file, and corrupt it.
        _with_suffix(file, suffix).unlink(missing_ok=True)
    draft.replace(file)


def _copy_rows(source: Connection, target: Connection, schema: MetaData) -> None:
    for table in schema.sorted_tables:
        size = 1 if table.name == CheckpointChunk.__tablename__ else ROWS_AT_A_TIME
        for rows in source.execute(select(table).execution_options(yield_per=size)).mappings().partitions():
            target.execute(insert(table), [dict(row) for row in rows])


def _copy_from_postgres(database: Database, draft: Path) -> None:
    """At the schema that it has, so that a backup before an upgrade changes nothing."""
    with contextlib.closing(Database.in_file(draft)) as copy, database.reading() as source, copy.writing() as target:
        if (revision := current_revision(source.connection())) is None:
            raise StoreError("the database holds nothing of raretail's")
        upgrade(target.connection(), revision)
        schema = MetaData()
        schema.reflect(source.connection(), only=lambda name, _: name in Base.metadata.tables)
        _copy_rows(source.connection(), target.connection(), schema)


def back_up(database: Database, file: Path) -> None:
    """Of one moment, however busy the server is. A backup that fails leaves an older file as it was."""
    if database.file and file.resolve() in (_with_suffix(database.file.resolve(), s) for s in ("", *LOG_SUFFIXES)):
        raise StoreError(f"{file} is the database itself; choose another name")
    try:
        with _draft_beside(file) as draft:
            if database.file:
                with database.outside_transactions() as connection:
                    connection.execute("VACUUM INTO ?", [str(draft)])
            else:
                _copy_from_postgres(database, draft)
            _put_in_place(draft, file)
    except (SQLAlchemyError, sqlite3.Error, NewerSchemaError) as error:
        raise StoreError(f"the backup failed: {cause_of(error)}") from None


@contextlib.contextmanager
def _checked_copy(backup: Path, beside: Path, scratch: Path) -> Iterator[Path]:
    """Brought up to date, and with no task held by a worker that is long gone."""
    with _draft_beside(beside) as draft:
        shutil.copyfile(backup, draft)
        try:
            with contextlib.suppress(FileNotFoundError):  # A database that a restore put aside may have a log.
                shutil.copyfile(_with_suffix(backup, "-wal"), _with_suffix(draft, "-wal"))
            with contextlib.closing(Database.in_file(draft)) as copy:
                with copy.reading() as session:
                    verdict = session.scalar(text("PRAGMA integrity_check"))
                    if verdict != "ok" or current_revision(session.connection()) is None:
                        raise StoreError(f"{backup} is not a whole raretail backup, so nothing was changed")
                copy.migrate()
                with copy.writing() as session:
                    tasks.release_all(session)
                    # A copy must not write in, or remove, the folders of the server that it came from.
                    for job in session.scalars(select(Job).where(Job.folder.is_not(None))):
                        job.folder = str(scratch / job.id)
        except (SQLAlchemyError, sqlite3.Error) as error:
            raise StoreError(f"{backup} is not a whole raretail backup ({cause_of(error)}); nothing changed") from None
        yield draft


def _set_aside(file: Path) -> Path:
    names = (_with_suffix(file, REPLACED + f"-{count}" * (count > 1)) for count in itertools.count(1))
    kept = next(name for name in names if not name.exists())
    for suffix in ("", *LOG_SUFFIXES):
        _with_suffix(kept, suffix).unlink(missing_ok=True)
        with contextlib.suppress(FileNotFoundError):
            _with_suffix(file, suffix).replace(_with_suffix(kept, suffix))
    return kept


def restore_file(backup: Path, file: Path, scratch: Path) -> Path | None:
    """No server may be using `file`. Gives the name under which it has been kept, if there was one."""
    with _checked_copy(backup, file, scratch) as draft:
        kept = _set_aside(file) if file.exists() else None
        _put_in_place(draft, file)
    return kept


def restore_postgres(backup: Path, database: Database, folder: Path, scratch: Path) -> None:
    """In one transaction, so that it may be done under a running server, whose workers lose their leases."""
    with (
        _checked_copy(backup, folder / "backup", scratch) as draft,
        contextlib.closing(Database.in_file(draft)) as copy,
    ):
        database.migrate()
        with copy.reading() as source, database.writing() as target:
            for table in reversed(Base.metadata.sorted_tables):
                target.execute(delete(table))
            _copy_rows(source.connection(), target.connection(), Base.metadata)
            for table in filter(lambda table: "number" in table.c, Base.metadata.sorted_tables):
                following = select(func.coalesce(func.max(table.c.number), 0) + 1).scalar_subquery()
                target.execute(select(func.setval(func.pg_get_serial_sequence(table.name, "number"), following, False)))
