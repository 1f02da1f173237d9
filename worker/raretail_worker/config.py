"""Settings of the server and its workers. Each can be set by a variable: RARETAIL_ and its name in capitals."""

import logging
import os
import stat
from pathlib import Path
from typing import Any, Literal

import platformdirs
from pydantic import Field, ValidationError
from pydantic_settings import BaseSettings, SettingsConfigDict
from sqlalchemy.exc import DBAPIError

from raretail_engine.errors import RaretailError
from raretail_engine.machine import usable_cores, usable_memory
from raretail_engine.samplers.limits import MAX_REPLICAS, Limits
from raretail_engine.simulators.spreading.site import Site
from raretail_store.database import Database, cause_of
from raretail_store.space import make_room


class StartupError(RaretailError):
    """The server or a worker cannot start."""


class Config(BaseSettings):
    model_config = SettingsConfigDict(env_prefix="RARETAIL_", env_ignore_empty=True)

    data_dir: Path = Field(default_factory=lambda: platformdirs.user_data_path("raretail"))
    host: str = "127.0.0.1"
    port: int = Field(8000, ge=0, le=65535)
    workers: int = Field(default_factory=usable_cores, ge=0)
    threads: int = Field(1, ge=1)
    database_url: str | None = None
    broker_url: str | None = Field(None, pattern=r"^(rediss?|redis\+socket)://")
    log_level: Literal["debug", "info", "warning", "error"] = "info"
    lease_seconds: float = Field(20, ge=2)
    checkpoint_seconds: float = Field(20, gt=0)
    max_body_bytes: int = Field(8 * 2**20, gt=0)
    max_run_bytes: int = Field(
        default_factory=lambda: min(8 * 2**30, max(usable_memory() // (usable_cores() + 1), 2 * 2**30)), gt=0
    )
    max_model_steps: int = Field(10**14, gt=0, lt=2**53)
    max_thresholds: int = Field(1000, gt=0, le=10_000)
    max_runs: int = Field(100_000, gt=0, le=MAX_REPLICAS)
    max_queued_jobs: int = Field(1000, gt=0)
    max_stored_bytes: int = Field(50 * 2**30, gt=0)
    retention_days: float | None = Field(None, gt=0)

    @classmethod
    def load(cls, **flags: Any) -> "Config":
        """Flags that were given win over variables."""
        Site.load()  # Its faults are best found at the start too.
        try:
            return cls(**{name: value for name, value in flags.items() if value is not None})
        except ValidationError as error:
            faults = (f"RARETAIL_{str(fault['loc'][0]).upper()}: {fault['msg']}" for fault in error.errors())
            raise StartupError("; ".join(faults)) from None

    @property
    def limits(self) -> Limits:
        return Limits(self.max_run_bytes, self.max_model_steps, self.max_thresholds, self.max_runs)

    @property
    def scratch(self) -> Path:
        return Site.load().scratch(self.data_dir)

    def environment(self) -> dict[str, str]:
        """For a child process. Unlike its arguments, these are not shown to other users."""
        own = {f"RARETAIL_{name.upper()}": str(value) for name, value in self if value is not None}
        return {"OPENBLAS_NUM_THREADS": "1"} | dict(os.environ) | own

    @property
    def folder(self) -> Path:
        return self.data_dir.expanduser().absolute()

    @property
    def database_file(self) -> Path:
        return self.folder / "raretail.db"

    def private_folder(self) -> Path:
        folder = self.folder
        try:
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            if folder.stat().st_mode & stat.S_ISVTX:
                raise StartupError(f"{folder} is everyone's, and cannot be made private; choose a folder inside it")
            folder.chmod(0o700)
        except OSError as error:
            raise StartupError(f"cannot use {folder} as a private data folder: {error.strerror}") from None
        return folder

    def database(self, connections: int = 20) -> Database:
        if self.database_url:
            return Database(self.database_url, connections)
        self.private_folder()
        if not self.database_file.exists():
            self.database_file.touch(mode=0o600)
        return Database.in_file(self.database_file)

    def migrated_database(self) -> Database:
        database = self.database()
        make_room(database)
        try:
            database.migrate()
        except DBAPIError as error:
            raise StartupError(f"cannot use the database: {cause_of(error)}") from None
        return database

    def start_logging(self) -> None:
        logging.basicConfig(level=logging.WARNING, format="%(asctime)s %(levelname)s pid=%(process)d %(message)s")
        logging.getLogger("raretail").setLevel(self.log_level.upper())
