"""`make chaos`: jobs must end with their undisturbed bits while every part of the service is killed at random."""

import contextlib
import functools
import os
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple
from unittest import mock

import psutil

import raretail
from tests import outside
from tests.exact import MAXIMUM, OU
from tests.servers import COMMAND, Postgres, Process, Redis, Server, environment, until
from tests.specs import SMALL, genealogical, jumping, lorenz96

SETTINGS = {"lease_seconds": 3, "checkpoint_seconds": 0.5}
JOBS = 500  # On each database.
AT_ONCE = 8


class Service(NamedTuple):
    server: Server
    faults: dict


def _kill_one(processes):
    with contextlib.suppress(psutil.NoSuchProcess):
        random.choice(until(processes)).kill()


def _restart(*processes):
    for process in processes:
        process.kill()
    for process in processes:
        process.start()


def _simulators(folder):
    return outside.Simulators(folder).settings


def _back_up_and_restore(server, *processes):
    """Under load; and after a crash, which leaves SQLite's log behind."""
    backup = server.folder.parent / "backup"
    assert server.cli("backup", backup).returncode == 0
    for process in processes:
        process.kill()
    restored = server.cli("restore", backup, "--yes")
    assert restored.returncode == 0, restored.stderr
    for process in processes:
        process.start()


@contextlib.contextmanager
def embedded(folder):
    with Server(folder, **SETTINGS, **_simulators(folder)) as server:
        faults = {
            "worker": lambda: _kill_one(server.workers),
            "broker": lambda: _kill_one(lambda: server.children("broker.sock")),
            "whole server": lambda: _restart(server),
            "backup and restore": lambda: _back_up_and_restore(server, server),
        }
        yield Service(server, faults)


@contextlib.contextmanager
def distributed(folder):
    with Postgres() as postgres, Redis(folder) as redis:
        settings = SETTINGS | _simulators(folder) | {"database_url": postgres.new_database(), "broker_url": redis.url}
        workers = Process([*COMMAND, "worker", "--workers", "2"], f"{folder}/workers.log", environment(**settings))
        with Server(folder, workers=0, **settings) as api, workers:
            faults = {
                "worker": lambda: _kill_one(workers.workers),
                "broker": lambda: _restart(redis),
                "API": lambda: _restart(api),
                "database": lambda: (postgres.crash(), postgres.start()),
                "whole server": lambda: _restart(redis, workers, api),
                "backup and restore": lambda: _back_up_and_restore(api),
            }
            yield Service(api, faults)


def _spec(number):
    """One in ten is long enough to be interrupted in a run. The rest are short, and of every kind."""
    one_long_run = lorenz96(1000, 1) | {"dt": 1.27 / 25_600}
    well = {"state": {"x": {"initial": -1, "drift": "x - x^3", "noise": 0.4}}}
    ring = {"name": "lorenz96", "parameters": {"size": 8, "forcing": 8, "initial_spread": 3}}
    peak = {"expression": "x[0]", "over": "max"}
    looking = genealogical(1, selections=6, clone_noise=0.1, perturb="all", look_ahead=1)
    kinds = [
        lorenz96(1000, 20) if number % 20 else one_long_run,
        OU | {"observable": MAXIMUM, "thresholds": [2, 4]},
        SMALL,
        outside.SMALL,
        OU | {"thresholds": [2], "method": {"max_trajectories": 300}},
        {
            "model": well,
            "dt": 0.02,
            "until": "x < -1.2",
            "observable": MAXIMUM,
            "thresholds": [0],
            "method": "splitting",
        },
        {"model": jumping({"n": 0}, (1, {"n": 1}), ("2*n", {"n": -1})), "horizon": 2, "thresholds": [3.5]},
        {"model": ring, "horizon": 3, "dt": 0.05, "observable": peak, "thresholds": [12], "method": "symmetric"},
        {"model": "gaussian", "probabilities": [1e-4]},
        {"model": ring, "horizon": 3, "dt": 0.05, "thresholds": [12], "method": looking},
    ]
    return kinds[number % len(kinds)] | {"name": f"chaos {number}", "seed": number}


def _bits(result):
    return result.tail, result.runs, result.cost.model_steps


@functools.cache
def _undisturbed(number):
    with tempfile.TemporaryDirectory() as folder, mock.patch.dict(os.environ, environment(**_simulators(folder))):
        return _bits(raretail.estimate(_spec(number)))


def run(service, jobs, seed, longest_gap=4):
    """Returns how often each part was killed: once at least, in shuffled rounds, until every job has ended."""
    random.seed(seed)
    client, kills, order = service.server.client(), Counter(), []
    client.models()

    def through_service(number):
        job = client.submit(_spec(number))
        while True:
            try:
                result = job.wait(1800, progress=False)
                ended_at = job.info.ended_at
                bits = _bits(result)
                # A result is read in several requests, and a restore between them makes the job unfinished again.
                if job.refresh().info.ended_at == ended_at:
                    return bits
            except raretail.NotFoundError:  # It came after the backup that has been restored.
                job = client.submit(_spec(number))

    with ThreadPoolExecutor(AT_ONCE) as pool:
        futures = [pool.submit(through_service, number) for number in range(jobs)]
        while not all(future.done() for future in futures) or len(kills) < len(service.faults):
            time.sleep(random.uniform(1, longest_gap) if not all(future.done() for future in futures) else 0)
            order = order or random.sample(list(service.faults), len(service.faults))
            service.faults[fault := order.pop()]()
            kills[fault] += 1
    for number, future in enumerate(futures):
        for found, expected in zip(future.result(), _undisturbed(number), strict=True):
            assert found == expected, f"job {number} gave {found}, and {expected} when it was undisturbed"
    names = Counter(job.name for job in client.jobs())
    assert max(names.values()) == 1, "a retried submission made a second job"
    return kills


if __name__ == "__main__":
    deployments = {"SQLite": embedded, "PostgreSQL": distributed}
    for name in sys.argv[1:] or deployments:
        with tempfile.TemporaryDirectory() as folder, deployments[name](folder) as service:
            began, kills = time.monotonic(), run(service, JOBS, seed=0, longest_gap=20)
        print(f"{name}: all {JOBS} jobs are as undisturbed, after {time.monotonic() - began:.0f} s and {dict(kills)}")
