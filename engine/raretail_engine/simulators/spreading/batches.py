"""A batch of tasks on the pool that the site's settings choose, with those of lost workers sent again."""

import contextlib
import queue
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

from raretail_engine.errors import InterruptedRunError
from raretail_engine.simulators.spreading.pools import CommandPool, Pool, ProcessPool, WorkerLostError
from raretail_engine.simulators.spreading.site import Site

if TYPE_CHECKING:
    from raretail_engine.simulators.spreading.clusters import DaskPool

Task = TypeVar("Task")
Reply = TypeVar("Reply")
TENDING_SECONDS = 0.5
MOST_LOSSES = 3

_clusters: dict[str, "DaskPool"] = {}
_lock = threading.Lock()


def _cluster(site: Site, scratch: Path) -> Pool:
    try:
        from raretail_engine.simulators.spreading.clusters import DaskPool, SlurmPool
    except ImportError as error:
        message = (
            f'RARETAIL_EXECUTOR={site.executor} needs {error.name}: pip install ".[cluster]" in raretail\'s folder'
        )
        raise InterruptedRunError(message) from None
    with _lock:
        if (key := site.model_dump_json()) not in _clusters:
            scratch.mkdir(parents=True, exist_ok=True)
            _clusters[key] = (SlurmPool if site.executor == "slurm" else DaskPool)(site, scratch)
        return _clusters[key].taken()


def pool_for_commands(site: Site, scratch: Path) -> Pool:
    return CommandPool(site, scratch) if site.executor == "local" else _cluster(site, scratch)


def pool_for_python(site: Site) -> Pool:
    return ProcessPool(site) if site.executor == "local" else _cluster(site, site.scratch())


class Batch(Generic[Task, Reply]):
    """Iterate over it for each task's key and reply, as they come. More may be submitted meanwhile."""

    def __init__(self, pool: Pool, function: Callable[[Task], Reply]) -> None:
        self.pool = pool
        self.function = function
        self.pending: dict[Future[Any], tuple[int, Task]] = {}
        self.ended: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self.losses: Counter[int] = Counter()

    def submit(self, key: int, task: Task) -> None:
        future = self.pool.submit(self.function, task)
        self.pending[future] = key, task
        future.add_done_callback(self.ended.put)

    def _next_ended(self) -> Future[Any]:
        while True:
            with contextlib.suppress(queue.Empty):
                return self.ended.get(timeout=TENDING_SECONDS)
            self.pool.tend()

    def __iter__(self) -> Iterator[tuple[int, Reply]]:
        tended_at = -TENDING_SECONDS
        while self.pending:
            if time.monotonic() - tended_at > TENDING_SECONDS:
                self.pool.tend()
                tended_at = time.monotonic()
            future = self._next_ended()
            key, task = self.pending.pop(future)
            if not isinstance(future.exception(), WorkerLostError):
                yield key, future.result()
                continue
            self.losses[key] += 1
            if self.losses[key] > MOST_LOSSES:
                raise InterruptedRunError(
                    "A segment lost its worker again and again. Look for a crash in the model, too little memory, or "
                    "a wall time shorter than a segment."
                )
            self.submit(key, task)

    def close(self) -> None:
        for future in self.pending:
            future.cancel()
        self.pool.release(is_abandoned=bool(self.pending))
