"""The folder of a simulator's job that runs without a service. The same spec finds it again, until it has finished."""

import contextlib
import fcntl
import hashlib
import itertools
from pathlib import Path
from typing import Self

from raretail_engine.errors import InterruptedRunError, printable
from raretail_engine.simulators.spreading.site import Site
from raretail_engine.spec.job import JobSpec
from raretail_engine.storage.plan import Plan, first_plan

PLAN = "plan.json"
FINISHED = "finished"


class LocalFolder:
    def __init__(self, spec: JobSpec) -> None:
        self.spec = spec
        # Without defaults, so that a release which adds one finds the same folder.
        name = hashlib.sha256(spec.model_dump_json(exclude_defaults=True).encode()).hexdigest()[:12]
        folders = (Site.load().scratch() / f"estimate-{name}-{number}" for number in itertools.count(1))
        try:
            self.path = next(filter(self._take, folders))
        except OSError as error:
            raise InterruptedRunError(f"The scratch folder cannot be used: {printable(str(error), 400)}.") from None
        is_resumed = (self.path / PLAN).exists()
        self.plan = Plan.model_validate_json((self.path / PLAN).read_bytes()) if is_resumed else first_plan(spec)
        note = f"The job went on from the segments in {self.path}. If the model has changed since, run it again."
        self.warnings = [note] * is_resumed

    def _take(self, folder: Path) -> bool:
        """The results of one that has finished would be stale if the simulator had been changed."""
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self.lock = (folder / "lock").open("ab")
        try:
            fcntl.flock(self.lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            is_free = True
        except OSError as error:  # Some network disks have no locks.
            is_free = not isinstance(error, BlockingIOError)
        if is_free and not (folder / FINISHED).exists():
            return True
        self.lock.close()
        return False

    def keep(self, plan: Plan) -> None:
        draft = self.path / f"{PLAN}.part"
        draft.write_text(plan.model_dump_json(), encoding="utf-8")
        draft.replace(self.path / PLAN)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _: object, error: BaseException | None, __: object) -> None:
        with contextlib.closing(self.lock):
            advice = f"Finished segments are kept. To go on, estimate the same spec with seed = {self.spec.seed}."
            if error is None:
                (self.path / FINISHED).touch()
            elif isinstance(error, InterruptedRunError):
                raise InterruptedRunError(f"{error} {advice}") from None
            else:
                error.add_note(advice)
