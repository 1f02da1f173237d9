"""Tries a simulator as a job would use it, and says what that shows."""

import hashlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from raretail_engine.simulators.declaration import Simulator
from raretail_engine.simulators.generation import open_workshop, run_generation
from raretail_engine.simulators.seeds import seed_of
from raretail_engine.simulators.segment import RESTART, Segment, remove
from raretail_engine.simulators.spreading.batches import pool_for_commands
from raretail_engine.simulators.spreading.site import Site

TRIAL_NOISE = 1e-3
PRINTED = 1e-6  # Of an observable's size: what printing and reading it back may lose.


class Finding(NamedTuple):
    """`is_fine` is None for what cannot be told."""

    question: str
    is_fine: bool | None
    detail: str


class _Trial(NamedTuple):
    segment: Segment
    rows: NDArray[np.float64]
    seconds: float


def _fingerprint(folder: Path) -> dict[Path, bytes]:
    def digest(file: Path) -> bytes:
        with file.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").digest()

    return {file: digest(file) for file in folder.rglob("*") if file.is_file()}


def _gap(a: NDArray[np.float64], b: NDArray[np.float64]) -> float:
    return float(np.abs(a - b).max())


class Checker:
    """`steps` rows make one segment."""

    def __init__(self, simulator: Simulator, parameters: dict[str, Any], folder: Path, steps: int) -> None:
        self.simulator = simulator
        self.parameters = json.dumps(parameters)
        self.folder = folder
        self.steps = steps
        self.workshop = open_workshop(folder)
        self.count = 0

    def _run(self, parent: _Trial | None, seed: int, stretches: int = 1, noise: float = 0.0) -> _Trial:
        simulator = self.simulator
        first_step = round(parent.segment.t1 / simulator.dt) if parent else 0
        self.count += 1
        segment = Segment(
            command=simulator.advance if parent else simulator.start,
            folder=self.folder / "segments" / str(self.count),
            parent=parent.segment.folder if parent else None,
            t0=first_step * simulator.dt,
            t1=(first_step + stretches * self.steps * bool(parent)) * simulator.dt,
            seed=seed_of(0, 0, seed),
            clone_noise=noise,
            parameters=self.parameters,
            observables=simulator.observables,
            dt=simulator.dt,
            workshop=self.workshop,
        )
        once = simulator.model_copy(update={"retries": 0})
        (done,) = run_generation([segment], once, lambda: pool_for_commands(Site.load(), self.folder.parent))
        return _Trial(segment, np.array(done.rows), done.seconds)

    def _split(self, whole: _Trial, first: _Trial, second: _Trial, is_random: bool) -> Finding:
        question = "Split runs match"
        joined = np.vstack([first.rows, second.rows])
        if np.allclose(whole.rows, joined, rtol=PRINTED, atol=0):
            return Finding(question, True, "two segments give what one of twice the length does")
        if is_random:
            return Finding(question, None, "this cannot be told, since each segment draws its random numbers afresh")
        hint = f"is all of the state in {RESTART}/, in all its digits?"
        return Finding(question, False, f"they differ by {_gap(whole.rows, joined):.3g}; {hint}")

    def _clones(self, parent: _Trial, plain: _Trial, reseeded: _Trial) -> Finding:
        question = "Clones part"
        by_seed = _gap(plain.rows, reseeded.rows)
        if not self.simulator.deterministic:
            hint = "another seed changes nothing; use RARETAIL_SEED, or set deterministic = true"
            return Finding(question, by_seed > 0, f"by {by_seed:.3g}, with another seed" if by_seed else hint)
        if by_seed:
            return Finding(question, False, "they do so without noise, by their seeds; set deterministic = false")
        noise = self.simulator.clone_noise or TRIAL_NOISE
        one, other = (self._run(parent, seed, 2, noise) for seed in (1, 2))
        if by_noise := _gap(one.rows, other.rows):
            return Finding(question, True, f"by {by_noise:.3g} within {2 * self.steps} rows, with a noise of {noise:g}")
        hint = "perturb the state by RARETAIL_CLONE_NOISE, with random numbers from RARETAIL_SEED"
        return Finding(question, False, f"two with a noise of {noise:g} stay alike; {hint}")

    def findings(self) -> Iterator[Finding]:
        start, again, other_start = (self._run(None, seed) for seed in (0, 0, 1))
        untouched = _fingerprint(start.segment.folder)
        first = self._run(start, 1)
        is_untouched = _fingerprint(start.segment.folder) == untouched
        detail = "it is only read" if is_untouched else "advance changed RARETAIL_IN, which clones share"
        yield Finding("Parents stay as they are", is_untouched, detail)
        rerun = self._run(again, 1)
        gap = max(_gap(start.rows, again.rows), _gap(first.rows, rerun.rows))
        detail = f"they differ by {gap:.3g}; take every random number from RARETAIL_SEED"
        yield Finding("Reruns match", not gap, detail if gap else "the same seed gives the same numbers")
        reseeded = self._run(start, 2)
        whole = self._run(start, 1, stretches=2)
        clones = self._clones(start, first, reseeded)
        remove(start.segment.folder / RESTART)  # As a job would have by now.
        second = self._run(first, 1)
        yield self._split(whole, first, second, is_random=_gap(first.rows, reseeded.rows) > 0)
        yield clones
        from_elsewhere = _gap(self._run(other_start, 1).rows, first.rows)
        if _gap(start.rows, other_start.rows):
            detail = "another start leads elsewhere" if from_elsewhere else "another start leads to the same numbers"
            yield Finding("Restarts are read", from_elsewhere > 0, detail)
        if self.simulator.deterministic:
            differ = from_elsewhere + _gap(start.rows, other_start.rows) > 0
            detail = "with the seed" if differ else "without a random start, a deterministic model has no probabilities"
            yield Finding("Starts differ", differ, detail)
        size = sum(file.stat().st_size for file in (second.segment.folder / RESTART).rglob("*") if file.is_file())
        detail = f"{self.steps} rows take {first.seconds:.2g} s, and a restart {math.ceil(size / 1000):,} kB"
        yield Finding("Cost", None, detail)
