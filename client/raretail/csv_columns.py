"""A column of numbers from a CSV file, as spreadsheets in any country save it."""

import csv
import io
import math
import re
import unicodedata
from collections.abc import Iterator

from raretail_engine.errors import quoted
from raretail_engine.spec.fields import PASTED_SIGNS

DELIMITERS = (";", "\t", ",", "|")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_SPACED = re.compile(r"[-+]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
Row = tuple[int, list[str]]  # With its line.


class ColumnError(ValueError):
    pass


def _cleaned(cell: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", cell).replace("\u200b", "").replace("\ufeff", "").split())


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for row in reader:
            cells = list(map(_cleaned, row))
            if any(cells) and not cells[0].startswith("#"):
                yield reader.line_num, cells
            elif any(cells) and not re.match(r"#[A-Z/]+[0!?]*$", cells[0]):
                yield -reader.line_num, [cells[0].lstrip("# "), *cells[1:]]  # A comment, which may be the header.
            elif any(cells):
                yield reader.line_num, cells  # A spreadsheet's error, such as #N/A.
    except csv.Error as error:
        raise ColumnError(f"line {reader.line_num} is not CSV: {error}") from None


def _table(text: str, column: str) -> tuple[list[str], int, list[Row], str]:
    """The header, the column's place in it, the rows below, and the delimiter. Titles may come above the header."""
    wanted = _cleaned(column)
    found = []
    for delimiter in DELIMITERS:
        rows = list(_rows(text, delimiter))
        for spelled in (str, str.casefold):
            headers = [k for k, (_, cells) in enumerate(rows) if spelled(wanted) in map(spelled, cells)]
            if headers:
                first = max(headers, key=lambda k: sum(map(bool, rows[k][1])))
                header = rows[first][1]
                if list(map(spelled, header)).count(spelled(wanted)) > 1:
                    raise ColumnError(f"has two columns named {quoted(column)}")
                below = [row for row in rows[first + 1 :] if row[0] > 0]
                found.append((header, list(map(spelled, header)).index(spelled(wanted)), below, delimiter))
                break
    if not found:
        widest = max((cells for each in DELIMITERS for _, cells in list(_rows(text, each))[:10]), key=len, default=[])
        others = f"its columns are {', '.join(map(quoted, widest[:20]))}" if widest else "it is empty"
        raise ColumnError(f"has no column {quoted(column)}; {others}")
    return max(found, key=lambda table: len(table[0]))


def _number(cell: str, mark: str) -> float | None:
    """With this decimal mark."""
    text = cell.translate(PASTED_SIGNS)
    if _SPACED.fullmatch(text):
        text = re.sub("[ '’]", "", text)
    elif _GROUPED[mark].fullmatch(text):
        text = text.replace("," if mark == "." else ".", "")
    if mark == ",":
        text = text.translate(str.maketrans(",.", ".,"))
    return float(text) if _PLAIN.fullmatch(text) and math.isfinite(float(text)) else None


def _decimal_mark(cells: list[tuple[int, str]], others: list[str], delimiter: str) -> str:
    """The one that reads the column. If both do and differ, as for 1,234, the rest of the table must tell."""
    readings = {mark: [_number(cell, mark) for _, cell in cells] for mark in ".,"}
    fitting = [mark for mark in ".," if None not in readings[mark]]
    if not fitting:
        best = min(readings.values(), key=lambda numbers: numbers.count(None))
        line, cell = cells[best.index(None)]
        raise ColumnError(f"line {line} has {quoted(cell)}, which is not a number" if cell else f"line {line} is empty")
    if len(fitting) == 1 or readings["."] == readings[","]:
        return fitting[0]
    told = {mark for cell in others for mark, other in (".,", ",.") if _number(cell, mark) and not _number(cell, other)}
    if len(told) == 1:
        return told.pop()
    line, cell = next(pair for pair, a, b in zip(cells, *readings.values(), strict=True) if a != b)
    if delimiter != ";" and "," not in cell:
        return "."
    raise ColumnError(f"line {line} has {quoted(cell)}, which is ambiguous; save it with points and no separators")


def read_column(text: str, column: str) -> list[float]:
    header, place, rows, delimiter = _table(text, column)
    for line, row in rows:
        if any(row[len(header) :]):
            raise ColumnError(f"line {line} has more cells than the header, so its columns cannot be told")
    cells = [(line, row[place] if place < len(row) else "") for line, row in rows]
    while cells and not cells[-1][1]:  # A column may be shorter than its neighbours.
        cells.pop()
    if not cells:
        raise ColumnError(f"has no numbers under {quoted(column)}")
    for line, row in rows:
        if line <= cells[-1][0] and re.fullmatch(r"(grand )?(total|sum|mean|average)s?:?", row[0], re.IGNORECASE):
            raise ColumnError(f"line {line} is a {quoted(row[0])} row, which is no datum; remove it")
    mark = _decimal_mark(cells, [cell for _, row in rows for cell in row], delimiter)
    return [_number(cell, mark) or 0.0 for _, cell in cells]
