"""What the figures share: size, colours, and the handling of users' text."""

import io
import os
import warnings
from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from raretail_engine.errors import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
GREY = "#777777"
SERIES = [BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, GREY, "#332288"]
MARKERS = "osD^vP*X<"


class Picture(Figure):
    """Shows in a notebook without pyplot."""

    def encoded(self, file_format: str = "png") -> bytes:
        file = io.BytesIO()
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")
            self.savefig(file, format=file_format, dpi=150)
        return file.getvalue()

    def saved(self, file: str | os.PathLike[str] | None) -> "Picture":
        if file is not None:
            Path(file).write_bytes(self.encoded(Path(file).suffix[1:] or "png"))
        return self

    def _repr_png_(self) -> bytes:
        return self.encoded()


def as_text(text: str, limit: int = 60) -> str:
    """A dollar sign would otherwise begin a formula."""
    return printable(text, limit).replace("$", r"\$")


def series_style(index: int) -> dict[str, Any]:
    return {
        "color": SERIES[index % len(SERIES)],
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4,
        "linewidth": 1.2,
    }


def dress(axes: Axes, x_label: str, y_label: str, log: bool = False) -> Axes:
    axes.set(xlabel=x_label, ylabel=y_label, yscale="log" if log else "linear")
    axes.grid(color="#e6e6e6")
    axes.set_axisbelow(True)
    axes.spines[["top", "right"]].set_visible(False)
    return axes


def canvas(title: str | None, x_label: str, y_label: str, log: bool = False) -> tuple[Picture, Axes]:
    figure = Picture(figsize=(6.4, 4.2), layout="constrained")
    axes = dress(figure.add_subplot(), x_label, y_label, log)
    axes.set_title(as_text(title or "", 70))
    return figure, axes


def finish(axes: Axes, if_empty: str = "No results yet", columns: int = 3) -> None:
    entries = len(axes.get_legend_handles_labels()[0])
    if entries > 3:
        axes.figure.legend(loc="outside lower center", ncols=columns, frameon=False, fontsize="small")
    elif entries:
        axes.legend(edgecolor="none", fontsize="small")
    else:
        axes.set(xticks=[], yscale="linear", yticks=[])
        axes.text(0.5, 0.5, if_empty, transform=axes.transAxes, ha="center", color=GREY)
