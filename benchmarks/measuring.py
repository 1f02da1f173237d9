"""How things are timed: in turns, on one core, by medians."""

import contextlib
import os
import statistics
import subprocess
import sys
import time
from pathlib import Path

RIVALS = Path(__file__).with_name("rivals")
BUILD = Path(__file__).parents[1] / "build" / "bench"


@contextlib.contextmanager
def one_core():
    """Children that start inside this stay on that core."""
    if not hasattr(os, "sched_setaffinity"):
        yield
        return
    before = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(before)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, before)


def seconds_of(action):
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def in_turns(*contenders, rounds=11):
    """Each contender returns its own time. The first round only warms up."""
    times = [[contender() for contender in contenders] for _ in range(rounds + 1)][1:]
    return [statistics.median(column) for column in zip(*times, strict=True)]


def report(work, figure, goal=None, is_met=None):
    verdict = f"{goal} | {'yes' if is_met else 'NO'}" if goal else " | "
    print(f"| {work} | {figure} | {verdict} |", flush=True)


def vectorised(name):
    """A rival in C, built for this CPU."""
    BUILD.mkdir(parents=True, exist_ok=True)
    flags = ["-O3", "-march=native", "-mprefer-vector-width=512", "-ffast-math"]
    subprocess.run([os.environ.get("CC", "cc"), *flags, RIVALS / f"{name}.c", "-lm", "-o", BUILD / name], check=True)
    return BUILD / name


def environment_with(name, *requirements):
    """The Python of a rival's own environment."""
    folder = BUILD / name
    if not (folder / "installed").exists():
        subprocess.run([sys.executable, "-m", "venv", folder], check=True)
        subprocess.run([folder / "bin/pip", "install", "-qq", *requirements], check=True)
        (folder / "installed").touch()
    return folder / "bin/python"


@contextlib.contextmanager
def rival(command, low, high):
    """Gives a function that has the rival run once. An answer outside `low` to `high` voids the race."""
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

        def run():
            print(file=process.stdin, flush=True)
            seconds, answer = map(float, process.stdout.readline().split())
            if not low < answer < high:
                raise SystemExit(f"{command} answered {answer}")
            return seconds

        yield run
