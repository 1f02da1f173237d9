"""Pools on Dask. Only this file needs the `cluster` extra."""

import atexit
import contextlib
import getpass
import logging
import math
import subprocess
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError, Future
from pathlib import Path
from typing import Any

import dask
import distributed
from dask_jobqueue import SLURMCluster
from distributed.comm import CommClosedError

from raretail_engine.errors import InterruptedRunError, printable
from raretail_engine.simulators.spreading.pools import IDLE_SECONDS, relayed
from raretail_engine.simulators.spreading.site import Site

# A worker takes a task only when it has a slot free, so that none waits behind a long one.
DASK_SETTINGS = {"distributed.scheduler.worker-saturation": 1.0, "distributed.deploy.lost-worker-timeout": "1000h"}
SLURM_DEFAULTS = {"cores": 1, "memory": "2GB", "walltime": "12:00:00", "job_name": "raretail"}
CONNECT_SECONDS = 30
QUEUE_SECONDS = 5  # Between looks at Slurm's queue, while workers are missing.
FRUITLESS_ROUNDS = 3


class DaskPool:
    """On a scheduler that is running already, or else on one in this process. It outlives a batch of tasks."""

    def __init__(self, site: Site, scratch: Path) -> None:
        self.site = site
        self.scratch = scratch
        self.lock = threading.RLock()
        self.users = 0
        self.released_at = 0.0
        self.client: Any = None
        self.cluster: Any = None
        atexit.register(self._close)

    def _start_cluster(self) -> Any:
        if self.site.dask_address:
            return None
        options = {"processes": False, "n_workers": 1, "threads_per_worker": self.site.slots, "protocol": "inproc"}
        loopback = "127.0.0.1:0"
        return distributed.LocalCluster(**options, dashboard_address=loopback, worker_dashboard_address=loopback)

    def _connected(self) -> Any:
        with self.lock:
            if self.client is None or self.client.status != "running":
                self._close()
                try:
                    dask.config.set(DASK_SETTINGS)
                    self.cluster = self._start_cluster()
                    target = self.cluster or self.site.dask_address
                    self.client = distributed.Client(target, set_as_default=False, timeout=CONNECT_SECONDS)
                except (OSError, ValueError, TypeError, RuntimeError) as error:
                    raise InterruptedRunError(f"Dask did not start: {printable(str(error), 600)}") from error
            return self.client

    def _close(self) -> None:
        with self.lock:
            for part in filter(None, (self.client, self.cluster)):
                with contextlib.suppress(Exception):
                    part.close()
            self.client = self.cluster = None

    def _close_if_idle(self) -> None:
        with self.lock:
            if not self.users and time.monotonic() - self.released_at >= IDLE_SECONDS:
                self._close()

    def taken(self) -> "DaskPool":
        with self.lock:
            self.users += 1
        return self

    def submit(self, function: Callable[[Any], Any], task: Any) -> Future[Any]:
        executor = self._connected().get_executor(pure=False)
        return relayed(executor.submit(function, task), (distributed.KilledWorker, CancelledError, CommClosedError))

    def tend(self) -> None:
        pass

    def release(self, is_abandoned: bool) -> None:
        with self.lock:
            self.users -= 1
            self.released_at = time.monotonic()
        timer = threading.Timer(IDLE_SECONDS, self._close_if_idle)
        timer.daemon = True
        timer.start()


class SlurmPool(DaskPool):
    """Its workers are Slurm jobs. They speak TLS with keys made for the occasion, since Dask runs what it is sent."""

    def __init__(self, site: Site, scratch: Path) -> None:
        super().__init__(site, scratch)
        self.options: dict[str, Any] = SLURM_DEFAULTS | {"log_directory": str(scratch / ".slurm")} | site.slurm
        self.looked_at = 0.0
        self.fruitless_jobs = 0

    @property
    def jobs(self) -> int:
        return math.ceil(self.site.slots / int(self.options["cores"]))

    def _start_cluster(self) -> Any:
        host = self.site.dask_host
        keys = self.scratch / ".keys"
        keys.mkdir(mode=0o700, exist_ok=True)
        on_loopback = ["--host", host, "--dashboard-address", f"{host}:0"] if host.startswith("127.") else []
        own = {
            "processes": self.options["cores"],
            "security": True,
            "shared_temp_directory": str(keys),
            "scheduler_options": {"host": host, "dashboard": False, "dashboard_address": "127.0.0.1:0"},
            "worker_extra_args": ["--no-dashboard", *on_loopback],
            "silence_logs": logging.CRITICAL,
        }
        self.fruitless_jobs = 0
        return SLURMCluster(**own | self.options)

    def _ended_jobs(self) -> list[str]:
        """Dask does not notice a job that ends before its worker connects."""
        command = ["squeue", "--noheader", "--format=%i", "--states=PD,CF,R,S", f"--user={getpass.getuser()}"]
        submitted = {name: job.job_id for name, job in list(self.cluster.workers.items()) if job.job_id}
        try:
            listed = subprocess.run(command, capture_output=True, text=True, timeout=CONNECT_SECONDS, check=True)
        except (subprocess.SubprocessError, OSError):
            return []
        return [name for name, job_id in submitted.items() if job_id not in listed.stdout.split()]

    async def _replace(self, ended: list[str]) -> None:
        await self.cluster.scale_down(ended)
        while len(self.cluster.worker_spec) < self.jobs:
            self.cluster.worker_spec.update(self.cluster.new_worker_spec())
        await self.cluster

    def tend(self) -> None:
        with self.lock:
            slots = sum(self._connected().nthreads().values())
            self.fruitless_jobs *= not slots
            is_new = not self.cluster.worker_spec
            if slots >= self.site.slots or not (is_new or time.monotonic() - self.looked_at > QUEUE_SECONDS):
                return
            self.looked_at = time.monotonic()
            ended = self._ended_jobs()
            self.fruitless_jobs += len(ended)
            if self.fruitless_jobs > FRUITLESS_ROUNDS * self.jobs:
                self._close()
                raise InterruptedRunError(
                    f"Slurm jobs end without their workers connecting. Read the logs in {self.options['log_directory']}"
                    f". Can the nodes reach RARETAIL_DASK_HOST, which is {self.site.dask_host}?"
                )
            try:
                self.cluster.sync(self._replace, ended)
            except (OSError, RuntimeError) as error:
                self._close()
                raise InterruptedRunError(f"Slurm refused a job: {printable(str(error), 1000)}") from error
