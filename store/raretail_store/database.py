"""Connections and transactions. Writers take turns, on both databases, so no change of state can race another."""

import sqlite3
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from sqlalchemy import URL, Connection, create_engine, event, make_url, text
from sqlalchemy.exc import ArgumentError
from sqlalchemy.orm import Session

from raretail_engine.errors import printable
from raretail_store.errors import StoreError

WRITER_LOCK = 0x7261726574
SQLITE_PRAGMAS = (
    "busy_timeout = 30000",
    "journal_mode = WAL",
    "foreign_keys = ON",
    "journal_size_limit = 8388608",
    "secure_delete = FAST",  # Overwriting all that is deleted would need as much free disk again.
)
POSTGRES_ARGUMENTS = {
    "client_encoding": "utf8",
    "prepare_threshold": None,  # A pooler gives each transaction another connection.
    "connect_timeout": 5,
    "keepalives_idle": 15,
    "keepalives_interval": 5,
    "keepalives_count": 3,
}


def cause_of(error: Exception) -> str:
    """Without the statement and its parameters, which may be megabytes."""
    return printable(str(getattr(error, "orig", None) or error).partition("\n")[0], 300)


def _prepare_sqlite(connection: sqlite3.Connection, _: Any) -> None:
    connection.isolation_level = None  # Transactions are begun below, not by the driver.
    if not connection.execute("PRAGMA page_count").fetchone()[0]:  # On a file in use, this would wait for writers.
        connection.execute("PRAGMA auto_vacuum = INCREMENTAL")
    for pragma in SQLITE_PRAGMAS:
        connection.execute(f"PRAGMA {pragma}")


def _begin_sqlite(connection: Connection) -> None:
    connection.exec_driver_sql("BEGIN IMMEDIATE" if connection.get_execution_options().get("writes") else "BEGIN")


class Database:
    def __init__(self, url: str | URL, connections: int = 20) -> None:
        try:
            parsed = make_url(url)
        except (ArgumentError, ValueError):
            raise StoreError("the database URL is malformed; write postgresql://USER:PASSWORD@HOST/NAME") from None
        self.is_sqlite = parsed.get_backend_name() == "sqlite"
        pool: dict[str, Any] = {
            "pool_size": -(-connections // 2),
            "max_overflow": connections // 2,
            "hide_parameters": True,
        }
        self.file = Path(parsed.database) if self.is_sqlite and parsed.database else None
        if self.is_sqlite:
            self.engine = self._reader = create_engine(parsed, **pool)
            event.listen(self.engine, "connect", _prepare_sqlite)
            event.listen(self.engine, "begin", _begin_sqlite)
        elif parsed.get_backend_name() in ("postgresql", "postgres"):
            parsed = parsed.set(drivername="postgresql+psycopg")
            self.engine = create_engine(parsed, pool_pre_ping=True, connect_args=POSTGRES_ARGUMENTS, **pool)
            self._reader = self.engine.execution_options(isolation_level="REPEATABLE READ")
        else:
            raise StoreError("the database must be SQLite or PostgreSQL")
        self._writer = self.engine.execution_options(writes=True)

    @classmethod
    def in_file(cls, file: Path) -> "Database":
        return cls(URL.create("sqlite", database=str(file)))

    @contextmanager
    def outside_transactions(self) -> Iterator[Any]:
        """The driver's own connection, for vacuuming. It is not used again."""
        pooled = self.engine.raw_connection()
        connection: Any = pooled.driver_connection
        pooled.detach()
        with closing(pooled):
            if not self.is_sqlite:
                connection.autocommit = True
            yield connection

    @contextmanager
    def beside_the_writers(self) -> Iterator[Connection]:
        """For what concerns one leased task alone, which need not take its turn on PostgreSQL."""
        with self._writer.begin() as connection:
            yield connection

    @contextmanager
    def reading(self) -> Iterator[Session]:
        """One snapshot."""
        with Session(self._reader) as session:
            yield session

    @contextmanager
    def writing(self) -> Iterator[Session]:
        """`now(session)` is the database's time, which every machine agrees on."""
        with Session(self._writer, expire_on_commit=False) as session, session.begin():
            if self.is_sqlite:
                session.connection()
                session.info["now"] = time.time()
            else:
                lock = "SELECT pg_advisory_xact_lock(:key), extract(epoch FROM clock_timestamp()), "
                # A machine that vanishes in mid-transaction must not keep the lock.
                timeout = "set_config('idle_in_transaction_session_timeout', '20s', true)"
                session.info["now"] = float(session.execute(text(lock + timeout), {"key": WRITER_LOCK}).one()[1])
            yield session

    def migrate(self) -> None:
        from raretail_migrations import NewerSchemaError, upgrade

        try:
            with self.writing() as session:
                encoding = "UTF8" if self.is_sqlite else session.scalar(text("SHOW server_encoding"))
                if encoding not in ("UTF8", "SQL_ASCII"):  # The second keeps whatever bytes it is given.
                    raise StoreError(f"the database's encoding is {encoding}; create it with ENCODING 'UTF8'")
                upgrade(session.connection())
        except NewerSchemaError as error:
            raise StoreError(str(error)) from None

    def close(self) -> None:
        self.engine.dispose()


def now(session: Session) -> float:
    return float(session.info["now"])
