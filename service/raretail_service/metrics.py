"""Prometheus metrics. Labels hold routes' templates, never ids or names."""

import time
from typing import get_args

from prometheus_client import CollectorRegistry, Gauge, Histogram, generate_latest
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from raretail_engine.results.jobs import JobStatus
from raretail_store.database import Database
from raretail_store.finding import census

METHODS = ("GET", "POST", "PATCH", "DELETE")


class Metrics:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.registry = CollectorRegistry()
        self.jobs = Gauge("raretail_jobs", "Stored jobs", ["status"], registry=self.registry)
        self.tasks = Gauge("raretail_tasks", "Tasks of unfinished jobs", ["state"], registry=self.registry)
        labels = ["method", "route", "status"]
        self.requests = Histogram(
            "raretail_request_seconds", "Time to the start of a reply", labels, registry=self.registry
        )

    def exposition(self) -> bytes:
        with self.database.reading() as session:
            jobs, waiting, running = census(session)
        for status in get_args(JobStatus):
            self.jobs.labels(status).set(jobs.get(status, 0))
        self.tasks.labels("waiting").set(waiting)
        self.tasks.labels("running").set(running)
        return generate_latest(self.registry)


class Timing:
    def __init__(self, app: ASGIApp, metrics: Metrics) -> None:
        self.app = app
        self.metrics = metrics

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        began = time.perf_counter()

        async def send_timed(message: Message) -> None:
            if message["type"] == "http.response.start":
                method = scope["method"]
                route = getattr(scope.get("route"), "path", "other")
                timer = self.metrics.requests.labels(method if method in METHODS else "other", route, message["status"])
                timer.observe(time.perf_counter() - began)
            await send(message)

        await self.app(scope, receive, send_timed)
