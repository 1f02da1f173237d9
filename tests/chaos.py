"""`make chaos`: jobs must end with their undisturbed bits while every part of the service is killed at random."""

import contextlib
import functools
import random
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import psutil

import raretail
from tests.exact import MAXIMUM, OU
from tests.servers import COMMAND, Postgres, Process, Redis, Server, environment, until
from tests.specs import SMALL, lorenz96

SETTINGS = {"lease_seconds": 3, "checkpoint_seconds": 0.5}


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


@contextlib.contextmanager
def embedded(folder):
    with Server(folder, **SETTINGS) as server:
        faults = {
            "worker": lambda: _kill_one(server.workers),
            "broker": lambda: _kill_one(lambda: server.children("broker.sock")),
            "whole server": lambda: _restart(server),
        }
        yield Service(server, faults)


@contextlib.contextmanager
def distributed(folder):
    with Postgres() as postgres, Redis(folder) as redis:
        settings = SETTINGS | {"database_url": postgres.new_database(), "broker_url": redis.url}
        workers = Process([*COMMAND, "worker", "--workers", "2"], f"{folder}/workers.log", environment(**settings))
        with Server(folder, workers=0, **settings) as api, workers:
            faults = {
                "worker": lambda: _kill_one(workers.workers),
                "broker": lambda: _restart(redis),
                "API": lambda: _restart(api),
                "database": lambda: (postgres.crash(), postgres.start()),
                "whole server": lambda: _restart(redis, workers, api),
            }
            yield Service(api, faults)


def _spec(number):
    one_long_run = lorenz96(3000, 1) | {"dt": 1.27 / 25_600}
    kinds = [lorenz96(1000, 100), OU | {"observable": MAXIMUM, "thresholds": [2, 4]}, one_long_run, SMALL]
    return kinds[number % len(kinds)] | {"name": f"chaos {number}", "seed": number}


@functools.cache
def _undisturbed(number):
    alone = raretail.estimate(_spec(number))
    return alone.tail, alone.runs, alone.cost.model_steps


def run(service, jobs, seed, longest_gap=4):
    """Returns how often each part was killed: once at least, in shuffled rounds, until every job has ended."""
    random.seed(seed)
    client, kills, order = service.server.client(), Counter(), []
    client.models()

    def through_service(number):
        time.sleep(0.5 * number)  # Submissions meet the kills too.
        result = client.submit(_spec(number)).wait(1800, progress=False)
        return result.tail, result.runs, result.cost.model_steps

    with ThreadPoolExecutor(jobs) as pool:
        futures = [pool.submit(through_service, number) for number in range(jobs)]
        while not all(future.done() for future in futures) or len(kills) < len(service.faults):
            time.sleep(random.uniform(1, longest_gap) if not all(future.done() for future in futures) else 0)
            order = order or random.sample(list(service.faults), len(service.faults))
            service.faults[fault := order.pop()]()
            kills[fault] += 1
    for number, future in enumerate(futures):
        assert future.result() == _undisturbed(number), f"job {number} differs"
    assert len(list(client.jobs())) == jobs, "a retried submission made a second job"
    return kills


if __name__ == "__main__":
    deployments = {"SQLite": embedded, "PostgreSQL": distributed}
    for name in sys.argv[1:] or deployments:
        with tempfile.TemporaryDirectory() as folder, deployments[name](folder) as service:
            began, kills = time.monotonic(), run(service, 100, seed=0, longest_gap=12)
        print(
            f"{name}: all 100 jobs are as undisturbed, after {time.monotonic() - began:.0f} s and kills {dict(kills)}"
        )
