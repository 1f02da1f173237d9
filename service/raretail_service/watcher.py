"""Lets any number of requests wait for jobs to change, with one query between them and no thread or session held."""

import asyncio
import contextlib
import time
from collections.abc import Callable
from dataclasses import dataclass, field

from fastapi.concurrency import run_in_threadpool
from sqlalchemy.exc import SQLAlchemyError

from raretail_store.database import Database
from raretail_store.finding import pulses

Pulse = tuple[str, float, int]
SHORTEST_PAUSE = 0.004
LONGEST_PAUSE = 0.25


@dataclass(eq=False)
class _Waiter:
    job_id: str
    is_news: Callable[[Pulse], bool]
    since: float = field(default_factory=time.monotonic)
    woken: asyncio.Event = field(default_factory=asyncio.Event)


class Watcher:
    def __init__(self, database: Database) -> None:
        self.database = database
        self.is_closing = False
        self._waiters: set[_Waiter] = set()
        self._poller: asyncio.Task[None] | None = None

    async def wait(self, job_id: str, is_news: Callable[[Pulse], bool], seconds: float) -> None:
        """Returns at the news, when the time is up, when the job is gone, or when the server stops."""
        self._waiters.add(waiter := _Waiter(job_id, is_news))
        if self._poller is None or self._poller.done():
            self._poller = asyncio.create_task(self._poll())
        try:
            with contextlib.suppress(TimeoutError):
                await asyncio.wait_for(waiter.woken.wait(), seconds)
        finally:
            self._waiters.discard(waiter)

    def _read(self, job_ids: set[str]) -> dict[str, Pulse]:
        with self.database.reading() as session:
            return pulses(session, job_ids)

    async def _poll(self) -> None:
        while waiters := list(self._waiters):
            began = time.monotonic()
            with contextlib.suppress(SQLAlchemyError):
                found = {} if self.is_closing else await run_in_threadpool(self._read, {w.job_id for w in waiters})
                for waiter in waiters:
                    if waiter.job_id not in found or waiter.is_news(found[waiter.job_id]):
                        waiter.woken.set()
            # Often while a wait is young, since the job may be tiny; but never for much of the API's time.
            now = time.monotonic()
            pause = max((now - max(waiter.since for waiter in waiters)) / 20, 4 * (now - began), SHORTEST_PAUSE)
            await asyncio.sleep(min(pause, LONGEST_PAUSE))
