"""Commands for whoever runs a server."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from raretail.cli.options import DataDir, Workers
from raretail.cli.storage import config_on_this_node

if TYPE_CHECKING:
    from sqlalchemy.orm import Session

users = typer.Typer(help="Manage users and tokens, directly in the database.", no_args_is_help=True)


def serve(
    host: Annotated[str | None, typer.Option(help="Default: 127.0.0.1. Any other needs a user first.")] = None,
    port: Annotated[int | None, typer.Option(min=0, max=65535, help="Default: 8000.")] = None,
    data_dir: DataDir = None,
    workers: Workers = None,
) -> None:
    """Run the API, the broker, the workers and the database, until Ctrl-C."""
    from raretail_service import server
    from raretail_worker.config import Config

    server.serve(Config.load(host=host, port=port, data_dir=data_dir, workers=workers))


def worker(workers: Workers = None, data_dir: DataDir = None) -> None:
    """Run workers for the server at RARETAIL_DATABASE_URL and RARETAIL_BROKER_URL."""
    from raretail_worker.config import Config
    from raretail_worker.supervisor import run_workers

    run_workers(Config.load(workers=workers, data_dir=data_dir))


@contextmanager
def _session(data_dir: Path | None) -> Iterator["Session"]:
    with closing(config_on_this_node(data_dir).migrated_database()) as database, database.writing() as session:
        yield session


def migrate(data_dir: DataDir = None) -> None:
    """Bring the database's schema up to date. `serve` and `worker` do so too."""
    with _session(data_dir):
        print("The database is up to date.")


@users.command()
def add(
    name: str,
    admin: Annotated[bool, typer.Option("--admin", help="May manage users.")] = False,
    data_dir: DataDir = None,
) -> None:
    """Add a user and print their token. From the first user on, every request needs one."""
    from raretail_store import people

    with _session(data_dir) as session:
        secret = people.add_user(session, name, admin)
    print(secret)


@users.command()
def token(name: str, data_dir: DataDir = None) -> None:
    """Print one more token for a user."""
    from raretail_store import people

    with _session(data_dir) as session:
        secret = people.add_token(session, name)
    print(secret)


@users.command()
def revoke(name: str, data_dir: DataDir = None) -> None:
    """Revoke all of a user's tokens. Their jobs stay."""
    from raretail_store import people

    with _session(data_dir) as session:
        people.revoke_tokens(session, name)


@users.command("list")
def list_users(data_dir: DataDir = None) -> None:
    """List the users."""
    from raretail.terminal import columns
    from raretail_store import people

    with _session(data_dir) as session:
        rows = [
            [name, "admin" if admin else "member", str(tokens)] for name, admin, tokens in people.list_users(session)
        ]
    print(columns(["Name", "Role", "Tokens"], rows, left=(0, 1)))
