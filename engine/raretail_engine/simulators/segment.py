"""One try at one segment, wherever the pool runs it. It happens in a folder of its own, and commits by a rename."""

import contextlib
import json
import math
import os
import secrets
import shutil
import signal
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from raretail_engine.errors import printable
from raretail_engine.simulators.observables import BadOutputError, read_observables
from raretail_engine.simulators.processes import Ending, run_command

RESTART = "restart"
LOG = "raretail.log"
RECEIPT = ".raretail.json"
PATIENCE = "patience"  # In the workshop: the seconds that a segment may take. While it exists, segments are wanted.
SHOWN_BYTES = 800
# Secrets, and what a raretail that was itself started by one would pass on by mistake.
WITHHELD = ("RARETAIL_DATABASE_URL", "RARETAIL_BROKER_URL", "RARETAIL_TOKEN", "RARETAIL_IN")


@dataclass(frozen=True)
class Segment:
    """`workshop` holds the tries of one coordinator, who deletes it to end them."""

    command: list[str]
    folder: Path
    parent: Path | None
    t0: float
    t1: float
    seed: int
    clone_noise: float
    parameters: str
    observables: list[str]
    dt: float
    workshop: Path
    patience: float = 1.0  # A factor of the time allowed.

    @property
    def variables(self) -> dict[str, str]:
        own = {
            "RARETAIL_T0": f"{self.t0:.15g}",
            "RARETAIL_T1": f"{self.t1:.15g}",
            "RARETAIL_SEED": str(self.seed),
            "RARETAIL_CLONE_NOISE": f"{self.clone_noise:.15g}",
            "RARETAIL_PARAMETERS": self.parameters,
        }
        return own | ({"RARETAIL_IN": str(self.parent)} if self.parent else {})

    def rows_in(self, folder: Path) -> list[list[float]]:
        return read_observables(folder, self.observables, self.t0, self.t1, self.dt)


class Attempt(NamedTuple):
    """With a fault, `folder` is where the try's files were left."""

    rows: list[list[float]]
    cpu_seconds: float
    seconds: float
    fault: str | None = None
    folder: Path | None = None


def remove(path: Path) -> None:
    """Whatever it is, with folders that were made read-only. A link goes, and what it points to stays."""
    if path.is_symlink() or not path.is_dir():
        with contextlib.suppress(OSError):
            path.unlink()
        return
    shutil.rmtree(path, ignore_errors=True)
    for folder, inner, _ in os.walk(path):
        for each in (Path(folder), *(Path(folder, name) for name in inner)):
            with contextlib.suppress(OSError):
                if not each.is_symlink():
                    each.chmod(0o700)
    shutil.rmtree(path, ignore_errors=True)


def finished(segment: Segment) -> Attempt | None:
    """What an earlier try committed. One that a machine's crash left damaged is removed."""
    if not segment.folder.exists():
        return None
    try:
        receipt = json.loads((segment.folder / RECEIPT).read_bytes())
        if (receipt["t0"], receipt["t1"], receipt["seed"]) == (segment.t0, segment.t1, segment.seed):
            return Attempt(segment.rows_in(segment.folder), receipt["cpu_seconds"], receipt["seconds"])
    except (FileNotFoundError, ValueError, KeyError, BadOutputError):
        pass
    remove(segment.folder)
    return None


def _why_stop(segment: Segment, seconds: float) -> str | None:
    try:
        allowed = float((segment.workshop / PATIENCE).read_text()) * segment.patience
    except FileNotFoundError:
        return "it was no longer wanted"
    except (OSError, ValueError):  # A network disk may falter.
        allowed = math.inf
    return f"it seemed to hang, and was ended after {seconds:.3g} s" if seconds > allowed else None


def _fault_of(ending: Ending) -> str | None:
    if ending.stopped or not ending.status:
        return ending.stopped
    if ending.status > 0:
        return f"it exited with status {ending.status}"
    return f"it was killed by signal {-ending.status} ({signal.strsignal(-ending.status)})"


def last_words(folder: Path) -> str:
    with contextlib.suppress(OSError), (folder / LOG).open("rb") as log:
        log.seek(max(log.seek(0, os.SEEK_END) - SHOWN_BYTES, 0))
        lines = log.read().decode(errors="replace").splitlines()
        return printable(" | ".join(filter(None, map(str.strip, lines))), SHOWN_BYTES + SHOWN_BYTES // 4)
    return ""


def _flush(paths: list[Path]) -> None:
    """The parent's restart is soon deleted, so a crash of the machine must not take this one."""
    for path in filter(Path.is_file, paths):
        with contextlib.suppress(OSError), path.open("rb") as file:
            os.fsync(file.fileno())


def _commit(segment: Segment, folder: Path, ending: Ending) -> None:
    receipt = {"t0": segment.t0, "t1": segment.t1, "seed": segment.seed, "clone_noise": segment.clone_noise}
    (folder / RECEIPT).write_text(json.dumps(receipt | {"cpu_seconds": ending.cpu_seconds, "seconds": ending.seconds}))
    _flush([folder / RECEIPT, *folder.glob("observables.csv"), *(folder / "restart").rglob("*")])
    folder.rename(segment.folder)


def attempt(segment: Segment) -> Attempt:
    folder = segment.workshop / f"{segment.folder.parent.name}-{segment.folder.name}-{secrets.token_hex(3)}"
    log = folder.with_suffix(".log")  # Beside it, so that the command finds its folder empty.
    inherited = {name: value for name, value in os.environ.items() if name not in WITHHELD}
    environment = inherited | segment.variables | {"PWD": str(folder)}
    ending = Ending(0, 0.0, 0.0, None)
    try:
        if earlier := finished(segment):  # Its worker was lost between the rename and the reply.
            return earlier
        folder.mkdir()
        ending = run_command(segment.command, folder, environment, log, lambda seconds: _why_stop(segment, seconds))
        if log.stat().st_size:
            log.rename(folder / LOG)
        if not (fault := _fault_of(ending)):
            rows = segment.rows_in(folder)
            _commit(segment, folder, ending)
            return Attempt(rows, ending.cpu_seconds, ending.seconds)
    except BadOutputError as error:
        fault = str(error)
    except OSError as error:
        fault = f"{error.strerror}: {error.filename}" if error.filename else str(error)
    finally:
        remove(log)
    return Attempt([], ending.cpu_seconds, ending.seconds, printable(fault, 500), folder)
