"""Tables and progress for a terminal. Users' text is shown as text: never as markup or as control codes."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from raretail_engine.errors import printable
from raretail_engine.results.rows import event_in_words
from raretail_engine.results.tables import table_for
from raretail_engine.spec.job import JobSpec


def columns(headings: Sequence[str], rows: Sequence[Sequence[str]], left: Sequence[int] = ()) -> str:
    """Aligned, to the right except for the columns in `left`. Nothing is cut or wrapped, so figures stay whole."""
    lines = [[printable(cell) for cell in row] for row in (headings, *rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(cell.ljust(widths[k]) if k in left else cell.rjust(widths[k]) for k, cell in enumerate(line)).rstrip()
        for line in lines
    )


def as_plain_text(spec: JobSpec, points: Sequence[Any], notes: Sequence[str], warnings: Sequence[str]) -> str:
    title = f"{printable(spec.name)}: {event_in_words(spec)}" if spec.name else event_in_words(spec)
    _, headings, in_words = table_for(spec)
    table = columns(headings, list(map(in_words, points)))
    return "\n".join([title, table, *map(printable, notes), *(f"Warning: {printable(text)}" for text in warnings)])


@contextmanager
def progress_bar(label: str, wanted: bool | None) -> Iterator[Callable[[float, str], None] | None]:
    """Gives the function that moves the bar, or None where no bar is shown."""
    if not (sys.stderr.isatty() if wanted is None else wanted):
        yield None
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn

    parts = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    with Progress(
        *parts, TextColumn("{task.fields[phase]}", markup=False), console=Console(stderr=True), transient=True
    ) as progress:
        task = progress.add_task(printable(label, 40), total=1, phase="")
        yield lambda fraction, phase: progress.update(task, completed=fraction, phase=printable(phase))
