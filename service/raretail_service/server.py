"""The whole service in one process tree: API, broker, workers and database."""

import contextlib
import errno
import gc
import logging
import secrets
import socket
import threading
import time
from collections.abc import Iterator
from typing import IO

import uvicorn

from raretail_engine.version import engine_version
from raretail_service.broker import embedded_broker
from raretail_service.context import Context
from raretail_service.folder import announce, lock_folder, network_system
from raretail_service.gate import is_loopback
from raretail_service.watcher import Watcher
from raretail_store import jobs, people, space, tasks
from raretail_store.database import Database
from raretail_worker.config import Config, StartupError
from raretail_worker.supervisor import Supervisor, wait_for_signal
from raretail_worker.tickets import Tickets

BROKER_START_SECONDS = 10


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server(
            (host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET, backlog=2048
        )
    except OSError as error:
        reason = (
            "the port is already in use; choose another --port" if error.errno == errno.EADDRINUSE else error.strerror
        )
        raise StartupError(f"cannot listen on {host}:{port}: {reason}") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _check_exposure(config: Config, database: Database) -> None:
    with database.reading() as session:
        if not is_loopback(config.host) and not people.has_users(session):
            raise StartupError(
                "a server without users is open to anyone who can reach it, so it listens on loopback only, "
                f"not {config.host}; add a user first, with `raretail user add NAME`"
            )


def _take_over(config: Config, database: Database, is_lasting: bool) -> None:
    """A service that is started for one command must not restart the jobs of a team's database."""
    with database.writing() as session:
        if not (config.database_url or config.broker_url):  # Then this folder's workers were the only ones.
            tasks.rescue_all(session)
        if is_lasting or (config.workers and not config.database_url):
            jobs.restart_outdated(session)


@contextlib.contextmanager
def _api(context: Context, listener: socket.socket) -> Iterator[None]:
    from raretail_service.app import create_app  # Only now, so that the workers start meanwhile.

    options = uvicorn.Config(
        create_app(context),
        log_config=None,
        access_log=False,
        lifespan="off",
        timeout_graceful_shutdown=2,
        timeout_keep_alive=30,
    )
    api = uvicorn.Server(options)
    thread = threading.Thread(target=api.run, args=([listener],), daemon=True)
    thread.start()
    try:
        while not api.started:
            if not thread.is_alive():
                raise StartupError("the API did not start; the log has the cause")
            time.sleep(0.005)
        yield
    finally:
        context.watcher.is_closing = api.should_exit = True
        thread.join()


def _await_broker(tickets: Tickets) -> None:
    deadline = time.monotonic() + BROKER_START_SECONDS
    while not tickets.is_reachable():
        if time.monotonic() > deadline:
            raise StartupError("the embedded broker did not start; set RARETAIL_BROKER_URL to use another")
        time.sleep(0.01)


@contextlib.contextmanager
def running_service(config: Config, output: IO[bytes] | None = None) -> Iterator[str]:
    """Gives its URL, and leaves no process behind. A service that is started for one command has an `output`."""
    with contextlib.ExitStack() as stack:
        folder = config.private_folder()
        lock = stack.enter_context(lock_folder(folder))
        if output:
            output.truncate(0)
        database = stack.enter_context(contextlib.closing(config.migrated_database()))
        _check_exposure(config, database)
        space.allow_shrinking(database)
        space.keep_a_reserve(database)
        listener = stack.enter_context(_listen(config.host, config.port))
        _take_over(config, database, is_lasting=output is None)
        command, url = (None, config.broker_url) if config.broker_url else stack.enter_context(embedded_broker(folder))
        config = config.model_copy(update={"broker_url": url, "data_dir": folder})
        tickets = stack.enter_context(contextlib.closing(Tickets(url)))
        supervisor = Supervisor(config, database, tickets, command, output)
        supervisor.start()
        stack.callback(supervisor.stop)
        if command:
            _await_broker(tickets)
        key = secrets.token_urlsafe(32) if output else None  # Others on a login node can reach loopback too.
        stack.enter_context(_api(Context(config, database, tickets, Watcher(database), key), listener))
        host, port = listener.getsockname()[:2]
        host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(host, host)
        address = f"http://{f'[{host}]' if ':' in host else host}:{port}"
        announce(folder, lock, address, key)
        yield address


def serve(config: Config) -> None:
    wait = wait_for_signal()
    config.start_logging()
    if not config.database_url and (kind := network_system(config.folder)):
        logging.getLogger("raretail").warning(
            "%s is on a network file system (%s), where SQLite is corrupted if a second machine opens it; "
            "use a --data-dir on a local disk, or PostgreSQL",
            config.folder,
            kind,
        )
    with running_service(config) as address:
        gc.freeze()  # Or a full collection would now and then hold a request up for a tenth of a second.
        logging.getLogger("raretail").info("API ready, with engine version %s", engine_version())
        print(f"raretail is serving on {address} with {config.workers} worker(s). Ctrl-C stops it.", flush=True)
        wait()
