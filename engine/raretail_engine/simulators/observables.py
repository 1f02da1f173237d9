"""Reads a segment's observables.csv, as Fortran, C or a script may have written it."""

import csv
import math
import re
import unicodedata
from pathlib import Path

from raretail_engine.errors import printable, quoted

FILE = "observables.csv"
# How far a printed time may be from the true one: as a share of dt, and of the time itself.
TIME_SLACK = 0.01
PRINTED_SLACK = 1e-5
MOST_SLACK = 0.45
_BARE_EXPONENT = re.compile(r"(?<=\d)([-+]\d{3})$")  # Fortran drops the E of a three-digit exponent.


class BadOutputError(Exception):
    pass


def _number(cell: str, name: str, line: int) -> float:
    try:
        number = float(_BARE_EXPONENT.sub(r"e\1", cell.strip()).lower().replace("d", "e"))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise BadOutputError(f"{FILE}, line {line}: {name} is {quoted(cell.strip())}, which is not a finite number")
    return number


def _rows(file: Path, names: list[str]) -> list[list[float]]:
    try:
        with file.open(encoding="utf-8-sig", errors="replace", newline="") as stream:
            reader = csv.reader(stream, skipinitialspace=True)
            lines = [(reader.line_num, cells) for cells in reader if "".join(cells).strip()]
    except (OSError, csv.Error) as error:
        raise BadOutputError(f"it wrote no {FILE}" if not file.exists() else f"{FILE}: {error}") from None
    header = [unicodedata.normalize("NFKC", cell.strip(" \t#")) for cell in lines[0][1]] if lines else []
    if wrong := [name for name in names if header.count(name) != 1]:
        raise BadOutputError(f"the header of {FILE} needs {wrong[0]} once, and is {quoted(','.join(header))}")
    rows = []
    for line, cells in lines[1:]:
        if len(cells) < len(header) or "".join(cells[len(header) :]).strip():
            raise BadOutputError(f"{FILE}, line {line}: has {len(cells)} values, and the header {len(header)}")
        rows.append([_number(cells[header.index(name)], name, line) for name in names])
    return rows


def read_observables(folder: Path, names: list[str], t0: float, t1: float, dt: float) -> list[list[float]]:
    """A row for each dt after t0, or for t0 if that is all the segment. A further first row, at t0, is left out."""
    times = [t0 + k * dt for k in range(1, round((t1 - t0) / dt) + 1)] or [t0]
    slack = min(TIME_SLACK * dt + PRINTED_SLACK * t1, MOST_SLACK * dt)
    rows = _rows(folder / FILE, ["t", *names])
    rows = rows[1:] if t1 > t0 and rows and abs(rows[0][0] - t0) <= slack else rows
    if len(rows) != len(times) or any(abs(row[0] - time) > slack for row, time in zip(rows, times, strict=True)):
        found = printable(", ".join(f"{row[0]:.10g}" for row in rows[:12]), 120) or "no time"
        raise BadOutputError(
            f"{FILE} needs {len(times)} row(s), from t = {times[0]:.10g} to {times[-1]:.10g}; it has {len(rows)}, "
            f"at {found}"
        )
    return [row[1:] for row in rows]
