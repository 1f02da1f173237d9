"""Runs all the segments of one generation. None is dropped or redrawn, since that would bias the tail."""

import contextlib
import math
import secrets
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

from raretail_engine.errors import InterruptedRunError
from raretail_engine.simulators.declaration import Simulator
from raretail_engine.simulators.segment import PATIENCE, Attempt, Segment, attempt, finished, last_words, remove
from raretail_engine.simulators.spreading.batches import Batch
from raretail_engine.simulators.spreading.pools import Pool

WORKSHOPS = "running-"
FAILED = "failed"
# Without a timeout, a segment hangs if it takes this many times as long as any that has finished, and this long.
HANGING_MULTIPLE = 10
LEAST_PATIENCE = 30.0


def write_atomically(file: Path, data: bytes, workshop: Path) -> None:
    """By way of the workshop, so that a coordinator who has been replaced can change nothing."""
    draft = workshop / f"draft-{file.name}"
    draft.write_bytes(data)
    draft.replace(file)


def open_workshop(folder: Path) -> Path:
    """Closes those of earlier coordinators, which ends whatever they left running."""
    for old in [*folder.glob(f"{WORKSHOPS}*"), folder / FAILED]:
        remove(old / PATIENCE)
        remove(old)
    workshop = folder / f"{WORKSHOPS}{secrets.token_hex(4)}"
    workshop.mkdir()
    return workshop


def _failure(segment: Segment, last: Attempt, tries: int) -> InterruptedRunError:
    assert last.folder
    kept = segment.workshop.parent / FAILED
    with contextlib.suppress(OSError):
        last.folder.rename(kept)
    what = f"segment from t = {segment.t0:g} to {segment.t1:g}" if segment.parent else "start"
    output = last_words(kept)
    return InterruptedRunError(
        f"The simulator's {what} failed {tries} time(s) with the seed {segment.seed}. The last time, {last.fault}. "
        + (f"Its output ends: {output} . " if output else "It printed nothing. ")
        + f"Its folder is {kept} ."
    )


@contextlib.contextmanager
def _wanted(batch: Batch[Segment, Attempt], workshop: Path) -> Iterator[None]:
    try:
        yield
    except BaseException:
        remove(workshop / PATIENCE)
        batch.close()
        remove(workshop)
        raise
    batch.close()


def run_generation(
    segments: list[Segment], simulator: Simulator, pool: Callable[[], Pool], expected_seconds: float = math.inf
) -> list[Attempt]:
    """In the same order. The CPU time of failed tries is added to that of the good one.

    Until one of them has finished, a hang is judged by `expected_seconds`.
    """
    workshop = segments[0].workshop
    segments[0].folder.parent.mkdir(exist_ok=True)
    done = {slot: earlier for slot, segment in enumerate(segments) if (earlier := finished(segment))}
    failures: Counter[int] = Counter()
    wasted = [0.0] * len(segments)

    def allow(longest: float) -> float:
        seconds = simulator.timeout or max(HANGING_MULTIPLE * longest, LEAST_PATIENCE)
        write_atomically(workshop / PATIENCE, repr(seconds).encode(), workshop)
        return longest

    longest = allow(max((earlier.seconds for earlier in done.values()), default=expected_seconds))
    with _wanted(batch := Batch(pool(), attempt), workshop):
        for slot in sorted(set(range(len(segments))) - done.keys()):
            batch.submit(slot, segments[slot])
        for slot, tried in batch:
            if not tried.folder:
                done[slot] = tried._replace(cpu_seconds=tried.cpu_seconds + wasted[slot])
                longest = allow(tried.seconds) if tried.seconds > longest or longest == math.inf else longest
                continue
            failures[slot] += 1
            if failures[slot] > simulator.retries:
                raise _failure(segments[slot], tried, failures[slot])
            wasted[slot] += tried.cpu_seconds
            remove(tried.folder)
            # A limit that was only guessed grows, in case the segment is merely slow.
            batch.submit(slot, replace(segments[slot], patience=1 if simulator.timeout else 1 + failures[slot]))
    return [done[slot] for slot in range(len(segments))]
