"""Commands that look after what a server has stored. They work directly in the database."""

import sys
from contextlib import closing, nullcontext
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raretail.cli.options import DataDir, JobId, Url
from raretail_engine.errors import RaretailError, printable

if TYPE_CHECKING:
    from raretail_store.database import Database
    from raretail_worker.config import Config

BackupFile = Annotated[Path, typer.Argument(metavar="FILE")]


def config_on_this_node(data_dir: Path | None) -> "Config":
    """A second machine would corrupt the SQLite file that another node has open."""
    from raretail_service.folder import folder_for_this_node
    from raretail_worker.config import Config

    config = Config.load(data_dir=data_dir)
    if config.database_url or (own := folder_for_this_node(config.folder)) == config.folder:
        return config
    print(f"Another node has {printable(str(config.folder))}, so this is {printable(str(own))}.", file=sys.stderr)
    return Config.load(data_dir=own)


def _existing_database(data_dir: Path | None) -> "Database":
    from raretail_store.space import make_room

    config = config_on_this_node(data_dir)
    if not (config.database_url or config.database_file.exists()):
        raise RaretailError(f"there is no database in {config.data_dir}; give --data-dir, or RARETAIL_DATABASE_URL")
    make_room(database := config.database())
    return database


def backup(file: BackupFile, data_dir: DataDir = None) -> None:
    """Copy the whole database to a file. The server may go on running."""
    from raretail_store.backups import back_up

    if not file.absolute().parent.is_dir() or file.is_dir():
        raise RaretailError(f"cannot write {file}: name a file, in a folder that exists")
    with closing(_existing_database(data_dir)) as database:
        back_up(database, file.absolute())
    print(f"The database is backed up in {printable(str(file))}.")


def _confirm(yes: bool) -> None:
    if not (yes or (sys.stdin.isatty() and typer.confirm("Replace every job and user by the backup's?"))):
        raise RaretailError("nothing was changed; add --yes to replace every job and user by the backup's")


def restore(
    file: BackupFile,
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Replace the whole database by a backup. With SQLite, stop the server first."""
    from raretail_service.folder import lock_folder
    from raretail_store.backups import restore_file, restore_postgres

    config = config_on_this_node(data_dir)
    if not file.is_file():
        raise RaretailError(f"there is no file {file}")
    with closing(config.database()) if config.database_url else nullcontext() as database:
        if database and not database.file:
            _confirm(yes)
            restore_postgres(file, database, config.private_folder(), config.scratch)
        else:
            target = database.file if database and database.file else config.database_file
            with lock_folder(config.private_folder()):
                _confirm(yes or not target.exists())
                if kept := restore_file(file, target, config.scratch):
                    print(f"The database that was there is kept as {printable(str(kept))}.")
    print("The backup is restored. Its unfinished jobs go on when workers run.")


def delete(job_id: JobId, url: Url = None, data_dir: DataDir = None) -> None:
    """Remove a job, its runs and its folders for good. This works on a full disk too."""
    if url:
        from raretail.client import Client

        with Client(url) as client:
            client.job(job_id).delete()
    else:
        from raretail_store.space import any_job, delete_job

        with closing(_existing_database(data_dir)) as database:
            database.migrate()
            delete_job(database, lambda session: any_job(session, job_id.strip()))
    print(f"Job {printable(job_id)} is deleted.")


def storage(
    compact: Annotated[bool, typer.Option("--compact", help="Rewrite the database, to its least size.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Show who uses the space, and the largest jobs, without what is in them."""
    from raretail.terminal import columns
    from raretail_store import space

    with closing(_existing_database(data_dir)) as database:
        database.migrate()
        if compact:
            space.compact(database)
        with database.reading() as session:
            users = [
                [each.owner or "-", f"{each.jobs:,}", f"{each.stored_bytes / 1e6:,.1f}"]
                for each in space.shares(session)
            ]
            jobs = [
                [
                    job.id,
                    job.owner or "-",
                    job.status,
                    f"{datetime.fromtimestamp(job.created_at):%Y-%m-%d}",
                    f"{job.stored_bytes / 1e6:,.1f}",
                ]
                for job in space.largest_jobs(session)
            ]
    print(columns(["Owner", "Jobs", "MB"], users, left=[0]), end="\n\n")
    print(columns(["Job", "Owner", "Status", "Submitted", "MB"], jobs, left=range(4)))
