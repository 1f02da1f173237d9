"""The service: its overhead, its use of two workers, and its promptness under load."""

import asyncio
import contextlib
import statistics
import tempfile
import time
from functools import partial

import httpx
from sqlalchemy import insert, select

import raretail
from benchmarks.engine import lorenz96
from benchmarks.measuring import in_turns, report, seconds_of
from raretail_store.database import Database
from raretail_store.tables import Job
from tests.exact import OU
from tests.servers import Postgres, Server, until

TINY = OU | {"thresholds": [1], "method": {"name": "brute_force", "particles": 100, "replicas": 2}}


def many_runs(replicas, particles=4000):
    spec = lorenz96(particles)
    return spec | {"method": spec["method"] | {"replicas": replicas}}


@contextlib.contextmanager
def warm_server(workers=2, **settings):
    with tempfile.TemporaryDirectory() as folder, Server(folder, workers, **settings) as server:
        server.await_workers(workers)
        yield server


def _through(server, spec, token=None):
    client = server.client(token)
    return lambda: seconds_of(lambda: client.submit(spec).wait(progress=False))


def overhead():
    with warm_server() as two, warm_server(1) as one:
        (tiny,) = in_turns(_through(two, TINY), rounds=51)
        report("A tiny job, from submission to result", f"{tiny * 1e3:.0f} ms", "under 150 ms", tiny < 0.15)
        (forty_runs,) = in_turns(_through(two, many_runs(40)), rounds=1)
        spec = many_runs(round(40 * 10 / forty_runs))
        local, served, alone = in_turns(
            lambda: seconds_of(lambda: raretail.estimate(spec, threads=2)),
            _through(two, spec),
            _through(one, spec),
            rounds=5,
        )
    figure = f"{served / local:.2f}x: {served:.1f} against {local:.1f} s"
    report("A 10 s job through the service, against `estimate`", figure, "at most 1.1x", served < 1.1 * local)
    report("That job on two workers", f"{alone / served:.2f}x faster than on one", "1.8x", alone > 1.8 * served)


def _milliseconds_at_95(request):
    return 1e3 * statistics.quantiles([seconds_of(lambda: request().raise_for_status()) for _ in range(300)], n=20)[-1]


async def _crowd(server, token, ids, measure):
    """200 clients wait or stream while `measure` runs. Any error among them ends the benchmark."""
    limits, headers = httpx.Limits(max_connections=None), {"Authorization": f"Bearer {token}"}
    async with httpx.AsyncClient(
        base_url=server.url, limits=limits, headers=headers, timeout=120, trust_env=False
    ) as http:

        async def wait(job_id):
            for _ in range(30):
                (await http.get(f"/v1/jobs/{job_id}?wait=5")).raise_for_status()

        async def stream(job_id):
            async with http.stream("GET", f"/v1/jobs/{job_id}/events") as response:
                async for _ in response.raise_for_status().aiter_lines():
                    pass

        clients = [asyncio.create_task((wait, stream)[k // len(ids) % 2](ids[k % len(ids)])) for k in range(200)]
        await asyncio.sleep(4)
        result = await asyncio.to_thread(measure)
        assert not any(client.done() for client in clients), [client.exception() for client in clients if client.done()]
        for client in clients:
            client.cancel()
        return result


def _store_copies(server, count):
    database = Database(server.database_url)
    with database.writing() as session:
        row = dict(session.execute(select(Job.__table__).where(Job.status == "succeeded").limit(1)).one()._mapping)
        del row["number"]
        session.execute(insert(Job), [row | {"id": f"{k:016x}"} for k in range(count)])
    database.close()


def _under_load(name, **settings):
    with warm_server(**settings) as server:
        heavy, light = server.add_user("heavy"), server.add_user("light")
        _through(server, TINY, light)()
        jobs = [server.client(heavy).submit(many_runs(100, 100_000)) for _ in range(100)]
        time.sleep(3)
        small = _through(server, OU | {"thresholds": [3]}, light)()
        report(
            f"{name}: a small auto job behind another user's hundred large ones",
            f"{small:.1f} s",
            "within 10 s",
            small < 10,
        )
        http, ids = server.session(heavy), [job.id for job in jobs[:20]]
        status = asyncio.run(
            _crowd(server, heavy, ids, lambda: _milliseconds_at_95(lambda: http.get(f"/v1/jobs/{ids[0]}")))
        )
        work = f"{name}: status at the 95th percentile, with 200 clients waiting or streaming and the workers busy"
        report(work, f"{status:.0f} ms, no errors", "under 100 ms", status < 100)
        _store_copies(server, 100_000)
        listing = max(_milliseconds_at_95(partial(server.session(token).get, "/v1/jobs")) for token in (light, heavy))
        report(
            f"{name}: listing at the 95th percentile, with 100,000 jobs",
            f"{listing:.0f} ms",
            "under 100 ms",
            listing < 100,
        )
        for job in reversed(jobs):
            job.cancel()
        workers = server.workers()
        freed = seconds_of(lambda: until(lambda: all(worker.cpu_percent(0.1) < 30 for worker in workers)))
        report(f"{name}: from a cancellation to idle workers", f"{freed:.1f} s", "within 5 s", freed < 5)


def load():
    _under_load("SQLite")
    if not Postgres.INITDB:
        print("PostgreSQL is not installed, so its rows are left out.")
        return
    with Postgres() as postgres:
        _under_load("PostgreSQL", database_url=postgres.new_database())


BENCHMARKS = [overhead, load]
