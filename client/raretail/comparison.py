"""Several results side by side."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from raretail.client import Job
from raretail.result import File, Result
from raretail.terminal import columns
from raretail_engine.results.differences import differences, value_in_words
from raretail_engine.results.tables import headline

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHOWN_FIELDS = 12


class Comparison:
    """`differences` has, for each field in which the specs differ, each one's value or None."""

    def __init__(self, results: list[Result]) -> None:
        self.results = results
        self.differences: dict[str, list[Any]] = differences([result.spec for result in results])

    def plot(self, file: File | None = None) -> "Figure":
        """The tails, overlaid."""
        from raretail_engine.figures.comparisons import comparison_figure

        return comparison_figure([(result.spec, result._ask) for result in self.results]).saved(file)

    def __repr__(self) -> str:
        rows = [[field, *(value_in_words(value, 24) for value in values)] for field, values in self.differences.items()]
        rarest = ["Rarest result", *(headline(result.spec, result._points) for result in self.results)]
        more = [[f"and {len(rows) - SHOWN_FIELDS} more", *[""] * len(self.results)]] * (len(rows) > SHOWN_FIELDS)
        headings = ["", *(str(number) for number in range(1, len(self.results) + 1))]
        return columns(headings, [*rows[:SHOWN_FIELDS], *more, rarest], left=range(len(headings)))


def compare(*results: Result | Job | Iterable[Result | Job]) -> Comparison:
    """Takes results or jobs, one by one or in a list."""
    listed = [each for given in results for each in (given if isinstance(given, Iterable) else [given])]
    if not listed or not all(isinstance(each, Result | Job) for each in listed):
        raise TypeError("compare takes one or more results or jobs")
    return Comparison([each.result() if isinstance(each, Job) else each for each in listed])
