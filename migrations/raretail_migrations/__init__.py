"""Alembic migrations, shipped with the package and applied at start."""

from pathlib import Path

from alembic import command
from alembic.config import Config
from alembic.migration import MigrationContext
from alembic.script import ScriptDirectory
from sqlalchemy import Connection, MetaData


class NewerSchemaError(Exception):
    pass


def configuration(connection: Connection, declared: MetaData | None = None) -> Config:
    """With the `declared` schema, Alembic can draft a new migration."""
    config = Config(attributes={"connection": connection, "metadata": declared})
    config.set_main_option("script_location", str(Path(__file__).parent).replace("%", "%%"))
    return config


def current_revision(connection: Connection) -> str | None:
    return MigrationContext.configure(connection).get_current_revision()


def upgrade(connection: Connection, revision: str = "head") -> None:
    """Within the caller's transaction, so that a failed migration leaves nothing half done."""
    config = configuration(connection)
    known = {script.revision for script in ScriptDirectory.from_config(config).walk_revisions()}
    if newer := {current_revision(connection), revision} - {None, "head", *known}:
        raise NewerSchemaError(
            f"the database has schema {newer.pop()}, from a newer raretail; upgrade this installation"
        )
    command.upgrade(config, revision)
