"""What the experiments share. A verdict is computed from the run's own figures."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from raretail.result import Result
from raretail_engine.figures.canvas import canvas, finish, series_style
from raretail_engine.results.estimates import TailPoint

Line = tuple[Sequence[float], Sequence[float | None]]


class Finding(NamedTuple):
    quantity: str
    paper: str
    ours: str
    verdict: str


def finding(quantity: str, paper: str, ours: str, agrees: bool) -> Finding:
    return Finding(quantity, paper, ours, "agrees" if agrees else "DIFFERS")


def thresholds(result: Result) -> list[float]:
    return [point.threshold for point in result.tail.points]


def point_at(result: Result, threshold: float) -> TailPoint:
    return result.tail.points[thresholds(result).index(threshold)]


def errors_per_run(result: Result, weight: int = 0) -> dict[float, float]:
    """The paper's RE at each threshold; NaN where it was not reached."""
    return {p.threshold: p.by_weight[weight].relative_error_per_run or np.nan for p in result.errors.points}


def as_line(values: Mapping[float, float | None]) -> Line:
    return list(values), list(values.values())


def tail_line(result: Result) -> Line:
    return as_line({point.threshold: point.probability for point in result.tail.points})


def brute_force_errors(result: Result, particles: int) -> Line:
    chances = {point.threshold: point.probability for point in result.tail.points if point.probability}
    return as_line({threshold: np.sqrt((1 - p) / (p * particles)) for threshold, p in chances.items()})


@dataclass(frozen=True)
class Experiments:
    """The results of each spec file: one, or one for each value of a sweep."""

    results: dict[str, list[Result]]
    folder: Path

    def chart(
        self,
        name: str,
        labels: tuple[str, str, str],
        lines: Mapping[str, Line],
        reference: tuple[str, Line],
        **scales: Any,
    ) -> None:
        """`labels` are the title and those of the axes. The reference is a dashed black line."""
        figure, axes = canvas(*labels, log=True)
        for index, (label, (x, y)) in enumerate(lines.items()):
            axes.plot(x, np.array(y, dtype=float), label=label, **series_style(index))
        axes.plot(reference[1][0], np.array(reference[1][1], dtype=float), "k--", linewidth=1, label=reference[0])
        axes.set(**scales)
        axes.tick_params("x", which="minor", labelbottom=False)
        finish(axes)
        (self.folder / f"{name}.png").write_bytes(figure.encoded())

    def plot(self, name: str, result: Result, **options: Any) -> None:
        result.plot(self.folder / f"{name}.png", **options)
