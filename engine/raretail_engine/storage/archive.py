"""A job's results as one file: a zip of a JSON manifest and the runs' arrays. Opening one runs no code.

In format 2 each group has one entry for each part: its runs one after another, each after its replica and its length.
Format 1 had an entry for each run.
"""

import struct
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from raretail_engine.errors import RaretailError, printable
from raretail_engine.results.estimates import Tail
from raretail_engine.results.jobs import Cost
from raretail_engine.spec.job import JobSpec
from raretail_engine.storage.plan import Plan
from raretail_engine.storage.records import Arrays, RunRecord, pack, unpack

_PARTS = ("summary", "paths")
_TALLIES = "figures"
_PREFIX = struct.Struct("<QQ")


class Manifest(BaseModel):
    """`runs` has each one's group, replica, model steps and CPU seconds."""

    format: Literal[1, 2] = 2
    engine_version: str
    spec: JobSpec
    warnings: list[str]
    cost: Cost
    tail: Tail
    plan: Plan
    runs: list[tuple[int, int, int, float]] = []


def _write_part(archive: zipfile.ZipFile, name: str, runs: Iterable[tuple[int, bytes]]) -> None:
    with archive.open(name, "w", force_zip64=True) as entry:
        entry.write(b"".join(piece for replica, data in runs for piece in (_PREFIX.pack(replica, len(data)), data)))


def write_archive(
    file: IO[bytes],
    manifest: Manifest,
    groups: dict[int, list[RunRecord]],
    read_part: Callable[[int, str], dict[int, Arrays]],
) -> None:
    """`read_part` gives one large part of a group's runs, by replica."""
    runs = [run for group in sorted(groups) for run in groups[group]]
    listed = [(run.group, run.replica, run.model_steps, run.cpu_seconds) for run in runs]
    text = manifest.model_copy(update={"format": 2, "runs": listed}).model_dump_json()
    with zipfile.ZipFile(file, "w") as archive:  # The arrays hardly compress.
        archive.writestr("manifest.json", text, zipfile.ZIP_DEFLATED, 1)
        for group in sorted(groups):
            tallies = ((run.replica, run.tallies.astype("<f8").tobytes()) for run in groups[group])
            _write_part(archive, f"{group}/{_TALLIES}", tallies)
            for name in _PARTS:
                parts = read_part(group, name).items()
                _write_part(archive, f"{group}/{name}", ((replica, pack(arrays)) for replica, arrays in parts))


def _entries(archive: zipfile.ZipFile, version: int) -> Iterator[tuple[str, Arrays]]:
    """By the names that format 1 has: GROUP/REPLICA/PART."""
    for name in set(archive.namelist()) - {"manifest.json"}:
        data = archive.read(name)
        if version == 1:
            yield name, unpack(data)
            continue
        group, part = name.split("/")
        position = 0
        while position < len(data):
            replica, length = _PREFIX.unpack_from(data, position)
            position += _PREFIX.size + length
            own = data[position - length : position]
            arrays = {part: np.frombuffer(own, "<f8").reshape(-1, 2)} if part == _TALLIES else unpack(own)
            yield f"{group}/{replica}/{part}", arrays


def read_archive(file: IO[bytes]) -> tuple[Manifest, list[RunRecord]]:
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = Manifest.model_validate_json(archive.read("manifest.json"))
            entries = dict(_entries(archive, manifest.format))
        runs = []
        for listed in manifest.runs:
            folder = "{}/{}/".format(*listed)
            summary, paths = (entries.get(folder + name) for name in _PARTS)
            runs.append(RunRecord(*listed, entries[folder + _TALLIES][_TALLIES], summary, paths))
    except ValidationError as error:
        raise RaretailError("this result was saved by a newer raretail, or its manifest is damaged") from error
    except (zipfile.BadZipFile, zlib.error, struct.error, KeyError, ValueError) as error:
        raise RaretailError(f"this is not a whole raretail result: {printable(str(error), 200)}") from error
    return manifest, runs
