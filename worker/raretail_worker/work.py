"""What a worker does with a task: revise the plan, or carry out runs."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any

from sqlalchemy.exc import SQLAlchemyError

from raretail_engine.errors import InterruptedRunError, RaretailError, printable
from raretail_engine.estimates.questions import answer
from raretail_engine.estimates.tails import tail
from raretail_engine.estimates.warnings import closing_warnings
from raretail_engine.models.plugins import cause_of
from raretail_engine.models.problem import Problem
from raretail_engine.planning.loop import revise
from raretail_engine.results.tables import headline, table_for
from raretail_engine.samplers.runners import Runner, runner_for
from raretail_engine.simulators.segment import remove
from raretail_engine.spec.job import JobSpec
from raretail_engine.storage.plan import Plan
from raretail_engine.storage.records import RunRecord
from raretail_store import tasks
from raretail_store.checkpoints import load_checkpoint, save_checkpoint
from raretail_store.database import Database
from raretail_store.database import cause_of as cause_in_the_database
from raretail_store.errors import LeaseLost
from raretail_store.runs import as_row, load_evidence
from raretail_worker.config import Config
from raretail_worker.lease import Lease, MakingWay

SLICE_CLAIMS = 1.5  # A worker commits after this many times the length that its claim was to have.
REVISION_PATIENCE = 1.0  # Seconds before a revision makes way. It starts again later, with twice as many.
MAX_READ_FAILURES = 5
# A run works this many times as long as its checkpoint takes to move, before it saves another or makes way.
WORK_PER_CHECKPOINT = 2
RESUMABLE = " Finished segments are kept. To go on from them: raretail resume {}"

log = logging.getLogger("raretail")


def _resolved(spec: str) -> Problem:
    return Problem.of(JobSpec.model_validate_json(spec))


_remembered = lru_cache(maxsize=8)(_resolved)


def _problem(spec: str, claim: tasks.Claim) -> Problem:
    """A simulator's file is read afresh, since it may have been mended."""
    return _resolved(spec).in_folder(Path(claim.folder)) if claim.folder else _remembered(spec)


@dataclass
class Worker:
    config: Config
    database: Database
    is_stopping: Callable[[], bool]
    _runners: dict[tuple[str, int], tuple[Runner, float]] = field(default_factory=dict)
    _read_failures: Counter[str] = field(default_factory=Counter)  # In a row, by job.

    def carry_out(self, claim: tasks.Claim) -> None:
        with Lease(self.database, claim, self.config.lease_seconds) as lease:
            try:
                self._attempt(lease)
            except LeaseLost:
                log.debug("job=%s is no longer this worker's", claim.job_id)
                self._clear_up(claim)

    def _clear_up(self, claim: tasks.Claim) -> None:
        """Segments may have been writing while their job's folder was deleted."""
        with self.database.reading() as session:
            is_deleted = tasks.is_deleted(session, claim.job_id)
        if claim.folder and is_deleted:
            remove(Path(claim.folder))

    def _attempt(self, lease: Lease) -> None:
        job_id = lease.claim.job_id
        try:
            if lease.claim.group is None:
                self._revise(lease)
            else:
                self._run(lease, lease.claim.group)
            del self._read_failures[job_id]
            return None
        except MakingWay:
            return lease.commit(lambda session, held: tasks.put_revision_aside(session, held, lease.seconds_used()))
        except SQLAlchemyError as error:
            message = f"The job could not be read from the database: {cause_in_the_database(error)}"
            log.warning("job=%s %s", job_id, message)
            self._read_failures[job_id] += 1
            if self._read_failures[job_id] < MAX_READ_FAILURES:
                time.sleep(1)
                return lease.commit(lambda session, held: tasks.commit_runs(session, held, [], 0))
        except InterruptedRunError as error:
            message = str(error) + RESUMABLE.format(lease.claim.job_id) * bool(lease.claim.folder)
        except RaretailError as error:
            message = str(error)
        except MemoryError:
            message = "The worker ran out of memory. Use fewer particles, and more replicas."
        except Exception as error:
            log.exception("job=%s met an unexpected error", lease.claim.job_id)
            message = f"raretail met an unexpected error: {cause_of(error)}"
        return lease.commit(lambda session, held: tasks.commit_failure(session, held, printable(message, 4000)))

    def _revise(self, lease: Lease) -> None:
        began = time.thread_time()
        with self.database.reading() as session:
            job = tasks.held(session, lease.claim.lease).job
            spec = job.spec
            evidence = load_evidence(session, job, self.database.reading)
        problem = _problem(spec, lease.claim)
        with lease.interruptible(REVISION_PATIENCE * 2**lease.claim.yields):
            plan = evidence.plan = revise(problem, evidence, self.config.limits, lease.claim.elapsed)
        if missing := list(plan.missing(evidence.done)):
            seconds = time.thread_time() - began
            lease.commit(lambda session, held: tasks.commit_plan(session, held, plan, missing, seconds))
        else:
            curve = tail(evidence)
            warnings = closing_warnings(evidence)
            question = table_for(evidence.spec).question
            rarest = headline(evidence.spec, (curve if question == "tail" else answer(evidence, question)).points)
            lease.commit(lambda session, held: tasks.commit_result(session, held, plan, curve, warnings, rarest))

    def _runner(self, claim: tasks.Claim, group: int) -> tuple[Runner, float]:
        """With the job's seconds after which its runs are given up."""
        if (key := (claim.revision, group)) not in self._runners:
            with self.database.reading() as session:
                job = tasks.held(session, claim.lease).job
                spec = job.spec
                plan = Plan.model_validate_json(job.plan)
            if len(self._runners) >= 32:
                self._runners.clear()
            self._runners[key] = runner_for(_problem(spec, claim), plan, group), plan.deadline or math.inf
        return self._runners[key]

    def _run(self, lease: Lease, group: int) -> None:
        claim = lease.claim
        rows: list[dict[str, Any]] = []
        time_is_up_at = time.monotonic() - claim.elapsed
        runner, deadline = self._runner(claim, group)
        time_is_up_at += deadline
        began = time.monotonic()
        for replica in claim.replicas if claim.elapsed < deadline else ():
            if (record := self._one_run(lease, runner, replica, not rows, time_is_up_at)) is None:
                break
            rows.append(as_row(claim.job_number, record))
            if time.monotonic() - began > SLICE_CLAIMS * claim.seconds or lease.should_make_way or self.is_stopping():
                break
        if not rows and time.monotonic() > time_is_up_at:
            return lease.commit(lambda session, held: tasks.give_up_the_round(session, held, deadline))
        return lease.commit(lambda session, held: tasks.commit_runs(session, held, rows, lease.seconds_used()))

    def _one_run(
        self, lease: Lease, runner: Runner, replica: int, may_checkpoint: bool, time_is_up_at: float
    ) -> RunRecord | None:
        """None if the run was put aside. Only a task's first run has a checkpoint."""
        claim = lease.claim
        began = time.monotonic()
        saved = load_checkpoint(self.database, claim.checkpoint) if claim.checkpoint and may_checkpoint else None
        with lease.interruptible():
            run = runner.start(claim.group or 0, replica, saved, self.config.threads)
        del saved
        now = time.monotonic()
        may_yield_at = now + WORK_PER_CHECKPOINT * (now - began) * bool(claim.checkpoint)
        # After a worker's death, checkpoints come early and then at growing intervals. An innocent run so shows its
        # progress, and one that always dies at the same step soon has none left to make.
        checkpoint_at = now + self.config.checkpoint_seconds * (not claim.is_rescue)
        resumed_at = run.cpu_seconds
        while True:
            with lease.interruptible():
                if run.proceed():
                    return run.summarise()
            lease.steps_done = run.model_steps
            if (now := time.monotonic()) > time_is_up_at:
                return None
            must_leave = self.is_stopping() or (lease.should_make_way and now >= may_yield_at)
            if not may_checkpoint and (must_leave or now - began > SLICE_CLAIMS * claim.seconds):
                return None
            if may_checkpoint and (must_leave or now >= checkpoint_at):
                lease.persist(lambda: save_checkpoint(self.database, claim.lease, run.checkpoint(), lease.extend))
                log.debug("job=%s checkpoint at %d model steps", claim.job_id, run.model_steps)
                if must_leave:
                    return None
                worked = min(run.cpu_seconds - resumed_at, self.config.checkpoint_seconds)
                interval = worked / 2 if claim.is_rescue else self.config.checkpoint_seconds
                saved_at = time.monotonic()
                checkpoint_at = saved_at + max(interval, WORK_PER_CHECKPOINT * (saved_at - now))
