"""A job's results as one file: a zip of a JSON manifest and each run's arrays. Opening one runs no code."""

import zipfile
import zlib
from typing import IO, Literal

from pydantic import BaseModel, ValidationError

from raretail_engine.errors import RaretailError, printable
from raretail_engine.estimates.evidence import Evidence
from raretail_engine.plan import Plan
from raretail_engine.records import RunRecord, pack, unpack
from raretail_engine.results.estimates import Tail
from raretail_engine.results.jobs import Cost
from raretail_engine.spec.job import JobSpec

_PARTS = ("summary", "paths")
_TALLIES = "figures"  # Their name in format 1.


class Manifest(BaseModel):
    """`runs` has each one's group, replica, model steps and CPU seconds."""

    format: Literal[1] = 1
    engine_version: str
    spec: JobSpec
    warnings: list[str]
    cost: Cost
    tail: Tail
    plan: Plan
    runs: list[tuple[int, int, int, float]] = []


def write_archive(file: IO[bytes], manifest: Manifest, evidence: Evidence) -> None:
    runs = [run for group in sorted(evidence.runs) for run in evidence.runs[group]]
    listed = [(run.group, run.replica, run.model_steps, run.cpu_seconds) for run in runs]
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr("manifest.json", manifest.model_copy(update={"runs": listed}).model_dump_json())
        for run in runs:
            archive.writestr(f"{run.group}/{run.replica}/{_TALLIES}", pack({_TALLIES: run.tallies}))
        for group in sorted(evidence.runs):
            for name in _PARTS:
                for replica, arrays in evidence.part_by_replica(group, name).items():
                    archive.writestr(f"{group}/{replica}/{name}", pack(arrays))


def read_archive(file: IO[bytes]) -> tuple[Manifest, Evidence]:
    try:
        with zipfile.ZipFile(file) as archive:
            manifest = Manifest.model_validate_json(archive.read("manifest.json"))
            names = set(archive.namelist())
            runs = []
            for listed in manifest.runs:
                folder = "{}/{}/".format(*listed)
                parts = {
                    name: unpack(archive.read(folder + name)) if folder + name in names else None for name in _PARTS
                }
                tallies = unpack(archive.read(folder + _TALLIES))[_TALLIES]
                runs.append(RunRecord(*listed, tallies, parts["summary"], parts["paths"]))
    except ValidationError as error:
        raise RaretailError("this result was saved by a newer raretail, or its manifest is damaged") from error
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError) as error:
        raise RaretailError(f"this is not a whole raretail result: {printable(str(error), 200)}") from error
    return manifest, Evidence(manifest.spec, manifest.plan, runs)
