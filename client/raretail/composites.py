"""Weighted means of a simulator's own output, over the lineages that make an event."""

from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from raretail.extras import optional
from raretail_engine.errors import RaretailError, printable, quoted
from raretail_engine.results.estimates import Lineages

Reader = Callable[[Path], Any]
TIME_NAMES = ("time", "t")


def _read_file(file: Path) -> Any:
    if file.suffix == ".npy":
        return np.load(file)
    if file.suffix == ".csv":
        table = optional("pandas").read_csv(file, skipinitialspace=True).rename(columns=str.strip)
        return table.set_index(next((name for name in TIME_NAMES if name in table), table.index.rename("row")))
    return optional("xarray").load_dataset(file)


def _as_xarray(output: Any) -> Any:
    xarray = optional("xarray")
    output = output.to_xarray() if hasattr(output, "to_xarray") else output
    if isinstance(output, xarray.Dataset):
        return output[[name for name, variable in output.data_vars.items() if variable.dtype.kind in "biuf"]]
    return output if isinstance(output, xarray.DataArray) else xarray.DataArray(np.asarray(output, float))


def _reader(output: str | Reader) -> Reader:
    if callable(output):
        return output

    def read(folder: Path) -> Any:
        files = [folder / output] if (folder / output).exists() else sorted(folder.glob(output))
        if len(files) > 1:
            raise RaretailError(f"{quoted(output)} matches {len(files)} files in {printable(str(folder))}")
        return _read_file(files[0]) if files else None

    return read


def _mean_over(weights: dict[str, float], read: Reader, is_start: bool) -> Any:
    """One file at a time is in memory. None if no segment has the output, as the start often has not."""
    total = None
    lacking = []
    for folder, weight in weights.items():
        if not Path(folder).is_dir():
            raise RaretailError(
                f"{printable(folder)} is not there. Was the job deleted, or is this machine without its scratch disk?"
            )
        try:
            output = read(Path(folder))
        except FileNotFoundError:
            if not is_start:
                raise
            output = None
        if output is None:
            lacking.append(folder)
            continue
        term = _as_xarray(output).astype(float) * weight
        total = term if total is None else total + term
    if lacking and total is not None:
        raise RaretailError(f"{printable(lacking[0])} lacks the output, which other segments of that time have")
    return total


def composite_of(lineages: Lineages, output: str | Reader) -> Any:
    """Each stretch's mean, joined along the output's own time, or else along the times at which segments end."""
    xarray = optional("xarray")
    if not (total := sum(lineage.weight for lineage in lineages.lineages)):
        raise RaretailError("no surviving lineage passes this threshold")
    means = {}
    for generation, time in enumerate(lineages.times):
        weights: dict[str, float] = defaultdict(float)
        for lineage in lineages.lineages:
            weights[lineage.segments[generation]] += lineage.weight / total
        with xarray.set_options(keep_attrs=True, arithmetic_join="exact"):
            if (mean := _mean_over(weights, _reader(output), is_start=not generation)) is not None:
                means[time] = mean
    if not means:
        raise RaretailError(f"no segment has the output {quoted(getattr(output, '__name__', output))}")
    last = means[max(means)]
    own_time = next((name for name in TIME_NAMES if name in last.dims), None)
    along = own_time or xarray.DataArray(list(means), dims="time", name="time")
    joined = xarray.concat(list(means.values()), along, join="exact", coords="different", compat="equals")
    by_family = np.bincount(
        np.unique([(each.replica, each.family) for each in lineages.lineages], axis=0, return_inverse=True)[1].ravel(),
        [each.weight / total for each in lineages.lineages],
    )
    return joined.assign_attrs(lineages=len(lineages.lineages), families=float(1 / np.square(by_family).sum()))
