"""One worker process: a Celery worker that runs its tasks on its own main thread.

Nothing is forked, so a model may use threads or start processes of its own, on Linux and macOS alike.
"""

import contextlib
import fcntl
import gc
import logging
import os
import threading
import time
import warnings
from functools import cache

from celery.exceptions import SecurityWarning
from celery.worker import state
from sqlalchemy.exc import SQLAlchemyError

from raretail_engine.admission.job import admit
from raretail_engine.execution.local import run_job
from raretail_engine.spec.reading import load_spec
from raretail_engine.version import cache_folder, engine_version
from raretail_store import tasks
from raretail_store.database import cause_of
from raretail_worker.config import Config
from raretail_worker.supervisor import worker_name
from raretail_worker.tickets import TASK, Tickets
from raretail_worker.work import Worker

# Beyond this a ticket is handed in for a new one, so that Celery gets to look after its connection.
TICKET_SECONDS = 5
NICENESS = 3  # The API answers promptly even when every core is busy.

log = logging.getLogger("raretail")


def _is_stopping() -> bool:
    return state.should_stop is not None or state.should_terminate is not None


@cache
def _report_mismatch(version: str) -> None:
    log.warning(
        "jobs wait for engine version %s, but this worker has %s; install the same everywhere, and restart",
        version,
        engine_version(),
    )


def _work(worker: Worker, tickets: Tickets) -> None:
    began = time.monotonic()
    while True:
        with worker.database.reading() as session:
            if not (waiting := tasks.count_waiting(session)):
                for version in tasks.foreign_versions(session):
                    _report_mismatch(version)
        if not waiting or _is_stopping() or time.monotonic() - began > TICKET_SECONDS:
            tickets.top_up(waiting)
            return
        with worker.database.writing() as session:
            claim = tasks.claim(session, worker_name(os.getpid()), worker.config.lease_seconds)
            waiting = tasks.count_waiting(session)
        tickets.top_up(waiting)
        if claim:
            worker.carry_out(claim)


def _exit_with_parent(parent: int) -> None:
    while os.getppid() == parent:
        time.sleep(0.5)
    os._exit(1)


def _load_the_loop(config: Config) -> None:
    """Now, so that the first job does not wait for it. Of workers that start together, only one compiles it."""
    smallest = load_spec({"model": "gaussian", "method": {"name": "brute_force", "particles": 1000, "replicas": 1}})
    gc.disable()  # Collecting takes a sixth of numba's time.
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # Some network disks have no locks.
            lock = stack.enter_context((cache_folder() / "compiled.lock").open("ab"))
            fcntl.flock(lock, fcntl.LOCK_EX)
            if any(cache_folder().rglob("*.nbc")):
                fcntl.flock(lock, fcntl.LOCK_UN)
        run_job(admit(smallest, config.limits).problem, config.limits, threads=1)
    gc.freeze()  # Later collections, and the one at exit, then pass over all that is loaded.
    gc.enable()


def main() -> None:
    threading.Thread(target=_exit_with_parent, args=(os.getppid(),), daemon=True).start()
    config = Config.load()
    config.start_logging()
    tickets = Tickets(config.broker_url or "")
    worker = Worker(config, config.database(connections=1), _is_stopping)
    _load_the_loop(config)

    def work() -> None:
        try:
            _work(worker, tickets)
        except SQLAlchemyError as error:
            log.warning("the database cannot be reached: %s", cause_of(error))

    tickets.app.task(name=TASK)(work)
    warnings.filterwarnings("ignore", category=SecurityWarning)  # About pickled messages, which are never accepted.
    os.nice(NICENESS)
    log.info("worker ready, with engine version %s", engine_version())
    options = {"without_gossip": True, "without_mingle": True, "without_heartbeat": True, "redirect_stdouts": False}
    tickets.app.Worker(pool_cls="solo", hostname=f"raretail@{worker_name(os.getpid())}", quiet=True, **options).start()


if __name__ == "__main__":
    main()
