"""Whole trajectories as a reply, as a Dataset, and as NetCDF."""

import io
import os
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from raretail_engine.results.reply import PointStatus, Reply

USUAL_COUNT = 100
MOST_TRAJECTORIES = 10_000
ROUNDED = 1e-6  # Splitting keeps its times in float32.
_SITE_AXES = {0: (), 1: ("site",), 2: ("row", "column")}


class _Kept(io.BytesIO):
    """SciPy closes the file that it was given, so its contents are kept."""

    contents = b""

    def close(self) -> None:
        self.contents = self.contents or self.getvalue()
        super().close()


class Trajectories(Reply):
    """A weighted sample of the whole paths that pass a threshold. Every list but `times` has an entry for each path."""

    threshold: float
    expression: str
    status: PointStatus = "not_reached"
    families: float | None = Field(None, description="The effective number of independent paths in the sample")
    times: list[float] = []
    weights: list[float] = Field([], description="They sum to 1")
    observable: list[list[float]] = []
    paths: dict[str, list[list[float]]] = Field({}, description="The spec's further expressions")
    state: dict[str, Any] = Field({}, description="If asked for: each variable by path, time and site")
    crossing_times: list[float] = Field([], description="For a first passage: when each is first seen to have passed")
    end_times: list[float] = Field([], description="Where paths end early. Each then keeps its last value")
    routes: list[str] = Field([], description="Where there are several")

    def _variables(self) -> dict[str, tuple[tuple[str, ...], NDArray[np.float64]]]:
        """NetCDF takes plain names, so further expressions are numbered."""
        whole = {"observable": self.observable} | {f"paths_{k}": each for k, each in enumerate(self.paths.values())}
        single = {"weight": self.weights, "crossing_time": self.crossing_times, "end_time": self.end_times}
        variables: dict[str, tuple[tuple[str, ...], Any]] = {"time": (("time",), self.times)}
        variables |= {name: (("path",), values) for name, values in single.items() if values or name == "weight"}
        variables |= {name: (("path", "time"), values or np.empty((0, 0))) for name, values in whole.items()}
        for name, values in self.state.items():
            array = np.array(values, float)
            name = f"state_{name}" if name in (*variables, "path") else name
            variables[name] = ("path", "time", *(f"{name}_{axis}" for axis in _SITE_AXES[array.ndim - 2])), array
        return {name: (axes, np.asarray(values, float)) for name, (axes, values) in variables.items()}

    def _attributes(self) -> dict[str, str]:
        listed = {f"paths_{k}": text for k, text in enumerate(self.paths)}
        return {"threshold": repr(self.threshold), "observable": self.expression, "status": self.status} | listed

    def to_xarray(self) -> Any:
        import xarray

        return xarray.Dataset(self._variables(), attrs=self._attributes())

    def to_netcdf(self, file: str | os.PathLike[str] | None = None) -> bytes:
        """Also saves it, if a file is given. This needs no further library."""
        from scipy.io import netcdf_file

        def as_utf8(name: str) -> str:
            return name.encode().decode("latin-1")

        stream = _Kept()
        with netcdf_file(stream, "w", version=2) as dataset:
            for name, text in self._attributes().items():
                setattr(dataset, name, text.encode())
            for name, (axes, values) in self._variables().items() if self.weights else ():
                for axis, length in zip(axes, values.shape, strict=True):
                    if as_utf8(axis) not in dataset.dimensions:
                        dataset.createDimension(as_utf8(axis), length)
                dataset.createVariable(as_utf8(name), "d", tuple(map(as_utf8, axes)))[:] = values
        if file is not None:
            Path(file).write_bytes(stream.contents)
        return stream.contents
