"""Runs a model in pyREVS with no database on disk. For each line of input: one run, its seconds and its estimate."""

import contextlib
import sys
import tempfile
import time
from pathlib import Path

from pyrevs.core import Snapshot
from pyrevs.sampler import build_sampler

# pyREVS 1.1.0 calls Snapshot[...](...), which a frozen dataclass with slots refuses on Python 3.11.7.
Snapshot.__class_getitem__ = classmethod(lambda cls, _: cls)
COMMON = """
sampler = {strategy = "ams"}
runtime = {loglevel = "ERROR"}
runner = {type = "asyncio", nworkers = 1}
"""


def serve(model, settings):
    for _ in sys.stdin:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), contextlib.redirect_stdout(sys.stderr):
            Path("input.toml").write_text(COMMON + settings)
            began = time.perf_counter()
            sampler = build_sampler(model, [])
            sampler.run()
            report = time.perf_counter() - began, sampler.database.get_event_probability()
            del sampler
        print(*report, flush=True)
