"""Many workers at once, which sleep in place of computing; and a job of many runs."""

import json
import multiprocessing
import os
import subprocess
import sys
import tempfile
import threading
import time
from pathlib import Path
from unittest import mock

import numpy as np
import psutil
from sqlalchemy import func, select

import raretail
from benchmarks.measuring import report, seconds_of
from raretail_engine.storage.plan import Group, Plan
from raretail_engine.storage.records import RunRecord
from raretail_store import jobs, tasks
from raretail_store.database import Database
from raretail_store.people import Viewer
from raretail_store.tables import Run
from raretail_worker import lease
from raretail_worker.config import Config
from raretail_worker.work import Worker
from tests.exact import OU
from tests.outside import WALKER, Simulators
from tests.servers import Pgbouncer, Postgres, Process, Server, environment, free_port, is_listening
from tests.servers import until as wait_until
from tests.specs import SMALL, admitted, genealogical

WORKERS = 500
PROCESSES = 4
RUN_SECONDS = 2.0
WARMING_SECONDS = 45
MEASURED_SECONDS = 110  # More than a claim, so that every worker commits.
SLOTS = 64
PARTICLES = 256
SEGMENT_SECONDS = 5
REPLICAS = 30_000


def _sleeping_workers(url, done):
    """The real worker, lease and store, on threads, which cannot take signals."""

    def one_run(self, held, runner, replica, may_checkpoint):
        time.sleep(RUN_SECONDS)
        with done.get_lock():
            done.value += 1
        return RunRecord(0, replica, 1, RUN_SECONDS, np.zeros((2, 2)), {"high": np.zeros(64)})

    def work():
        worker = Worker(Config(), Database(url, connections=1), lambda: False)
        while True:
            with worker.database.reading() as session:
                tasks.count_waiting(session)
            with worker.database.writing() as session:
                claim = tasks.claim(session, "sleeper", worker.config.lease_seconds)
                tasks.count_waiting(session)
            worker.carry_out(claim)

    Worker._one_run = one_run
    Worker._runner = lambda *_: None
    lease.signal = mock.Mock()
    for _ in range(WORKERS // PROCESSES):
        threading.Thread(target=work, daemon=True).start()
        time.sleep(0.05)
    threading.Event().wait()


def many_workers():
    context = multiprocessing.get_context("fork")
    done = context.Value("q", 0)
    with Postgres() as postgres, Pgbouncer(postgres) as bouncer:
        database = Database(url := bouncer.through(postgres.new_database()))
        database.migrate()
        quote = admitted(SMALL).quote
        with database.writing() as session:
            jobs.submit(session, Viewer(), quote, False)
            plan = Plan(groups=[Group(role="estimate", method=quote.spec.method)], expected_steps=10**6)
            tasks.commit_plan(session, tasks.claim(session, "planner", 60).lease, plan, [(0, range(10**6))], 0)
        database.close()
        crowd = [context.Process(target=_sleeping_workers, args=(url, done)) for _ in range(PROCESSES)]
        for process in crowd:
            process.start()
        time.sleep(WARMING_SECONDS)
        before = done.value
        began = time.monotonic()
        expired = 0
        while time.monotonic() - began < MEASURED_SECONDS:
            time.sleep(1)
            with database.reading() as session:
                expired += tasks.any_expired(session, time.time())
        share = (done.value - before) * RUN_SECONDS / (time.monotonic() - began) / WORKERS
        with database.reading() as session:
            stored = session.scalar(select(func.count()).select_from(Run))
        for process in crowd:
            process.kill()
    figure = f"{share:.1%} of the ideal; {stored:,} runs stored, {expired} s with a lease overdue"
    report(f"{WORKERS} workers on PostgreSQL behind pgbouncer", figure, "90%", share >= 0.9 and not expired)


def many_slots():
    """From the first segment's start to the last one's end, over the start and two stretches."""
    port = free_port()
    dask = [sys.executable, "-m", "dask"]
    local = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
    with tempfile.TemporaryDirectory() as folder:
        simulators = Simulators(folder)
        simulators.mischief(f'date +%s.%N >> "$here/starts"; sleep {SEGMENT_SECONDS}')
        address = f"tcp://127.0.0.1:{port}"
        variables = environment(**simulators.settings, executor="dask", dask_address=address)
        as_advised = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_SATURATION": "1.0"}
        scheduler = Process(
            [*dask, "scheduler", *local, "--port", str(port)], Path(folder, "scheduler.log"), as_advised
        )
        shape = ["--nworkers", "4", "--nthreads", str(SLOTS // 4), "--memory-limit", "0"]
        workers = Process([*dask, "worker", address, *local, *shape], Path(folder, "workers.log"))
        with scheduler, workers, mock.patch.dict(os.environ, variables):
            wait_until(lambda: is_listening(port) and workers.log.read_text().count("Registered to") == 4)
            raretail.estimate(WALKER | {"method": genealogical(1, particles=PARTICLES, replicas=1, selections=2)})
            seconds = time.time() - min(map(float, simulators.noted("starts")))
    share = 3 * PARTICLES / SLOTS * SEGMENT_SECONDS / seconds
    work = f"{PARTICLES} particles on {SLOTS} Dask slots, with segments of {SEGMENT_SECONDS} s"
    report(work, f"{share:.1%} of the ideal speed", "90%", share >= 0.9)


def _cost_of(server, route):
    """Seconds, and the most that the API's memory grew."""
    api = psutil.Process(server.process.pid)
    Path(f"/proc/{api.pid}/clear_refs").write_text("5")
    before = api.memory_info().rss
    seconds = seconds_of(lambda: server.http.get(route).raise_for_status())
    peak = int(Path(f"/proc/{api.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
    return seconds, peak - before


def many_replicas():
    routes = ["tail", "tail?thresholds=1.5,2.5", "errors", "paths", "runs", "checks", "quantiles?probabilities=1e-3"]
    routes += ["trajectories", "archive", "figure", "figure?kind=paths", "figure?kind=errors"]
    spec = OU | {"thresholds": [2, 3], "seed": 1}
    with tempfile.TemporaryDirectory() as folder, Server(folder) as server, server.client() as client:
        small = client.submit(OU | {"thresholds": [3, 4.5]})
        small.wait()
        size = (
            len(json.dumps(small.info.model_dump(mode="json")))
            + server.http.get("/v1/storage").json()["users"][0]["stored_bytes"]
        )
        report("Stored of the README's job", f"{size / 1e6:.2f} MB", "under 0.4 MB", size < 4e5)
        for route in routes:  # What any job would have loaded.
            server.http.get(f"/v1/jobs/{small.id}/{route}")
        job = client.submit(spec | {"method": genealogical(4, replicas=REPLICAS, particles=500, selections=16)})
        job.wait()
        subprocess.run(
            [sys.executable, "-m", "raretail", "backup", f"{folder}/copy"], env=server.env, capture_output=True
        )
        size = Path(folder, "copy").stat().st_size
        report(f"The database with a job of {REPLICAS:,} replicas", f"{size / 1e6:.0f} MB", "under 50 MB", size < 5e7)
        costs = {route: _cost_of(server, f"/v1/jobs/{job.id}/{route}") for route in routes}
    print(costs, file=sys.stderr)
    slowest, largest = (max(costs, key=lambda route: costs[route][k]) for k in range(2))
    report("Its slowest route", f"{costs[slowest][0]:.1f} s, for {slowest}", "2 s", costs[slowest][0] <= 2)
    report("Its largest", f"{costs[largest][1] / 1e6:.0f} MB, for {largest}", "100 MB", costs[largest][1] <= 1e8)


BENCHMARKS = (many_slots, many_workers, many_replicas)
