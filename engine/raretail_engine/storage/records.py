"""What is kept of a finished run, and the stored form of its arrays."""

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]
Layout = tuple[tuple[str, Any, tuple[int, ...]], ...]
FORMAT = b"RT01"
PARTS = ("summary", "paths", "trace")
WHOLE_REPLICAS = 16  # The summaries of later ones are thinned.
PATH_REPLICAS = 256  # Later ones keep no paths.
REMARKING_REPLICAS = 8  # A group's first runs keep, beside their paths, what they noticed of the model.


# Runs of one group have the same few headers.
@lru_cache(maxsize=256)
def _header(layout: Layout) -> bytes:
    header = json.dumps(layout).encode()
    header += b" " * (-len(header) % 8)
    return FORMAT + len(header).to_bytes(4, "little") + header


@lru_cache(maxsize=256)
def _layout(header: bytes) -> Layout:
    return tuple((name, np.dtype(dtype), tuple(shape)) for name, dtype, shape in json.loads(header))


def pieces(arrays: Arrays) -> Iterator[memoryview]:
    """The format: its name, the length of a JSON header, the header, and each array padded to 8 bytes."""
    yield memoryview(_header(tuple((name, array.dtype.str, array.shape) for name, array in arrays.items())))
    for array in arrays.values():
        yield np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        yield memoryview(bytes(-array.nbytes % 8))


def pack(arrays: Arrays) -> bytes:
    return b"".join(pieces(arrays))


def unpack(data: bytes | bytearray) -> Arrays:
    if data[:4] != FORMAT:
        raise ValueError("these arrays were stored by a newer raretail, or are damaged")
    position = 8 + int.from_bytes(data[4:8], "little")
    arrays = {}
    for name, dtype, shape in _layout(bytes(data[8:position])):
        arrays[name] = array = np.frombuffer(data, dtype, math.prod(shape), position)
        if len(shape) != 1:
            arrays[name] = array.reshape(shape)
        position += array.nbytes + -array.nbytes % 8
    return arrays


def narrowed(values: NDArray[np.float64]) -> NDArray[Any]:
    """In float32, unless that would blur a row: one with a large offset, or on a scale that float32 lacks."""
    rows = values.reshape(len(values), -1)
    with np.errstate(all="ignore"):
        low, high = np.fmin.reduce(rows, axis=1, initial=np.inf), np.fmax.reduce(rows, axis=1, initial=-np.inf)
        size = np.maximum(-low, high)
        fits = (size == 0) | ((size > 1e-25) & (size < 1e38) & ((high - low > size / 1000) | (high == low)))
        return values.astype(np.float32) if fits.all() or not values.size else values


def as_text(lines: list[str]) -> NDArray[np.uint8]:
    return np.frombuffer("\n".join(lines).encode(), np.uint8)


def lines_of(text: NDArray[np.uint8]) -> list[str]:
    return text.tobytes().decode().split("\n")


def packed_rows(rows: NDArray[np.float64]) -> Arrays:
    """Each row as an origin, a scale, and float32 deviations. `rows` is overwritten."""
    with np.errstate(all="ignore"):
        origins = np.nan_to_num(np.median(rows[:, :: 1 + rows.shape[1] // 64], axis=1, keepdims=True))
        rows -= origins
        if not np.isfinite(rows).all():
            np.clip(np.nan_to_num(rows, copy=False), -1e150, 1e150, out=rows)
        usual = np.abs(rows[:, :: 1 + rows.shape[1] // 64]).max(axis=1, keepdims=True)
        scales = np.maximum(
            usual, np.maximum(rows.max(axis=1, keepdims=True), -rows.min(axis=1, keepdims=True)) * 1e-36
        )
        scales[scales == 0] = 1.0
        rows /= scales
    return {"origins": origins, "scales": scales, "rows": rows.astype(np.float32)}


def unpacked_rows(arrays: Arrays, columns: slice = slice(None)) -> NDArray[np.float64]:
    rows: NDArray[np.float64] = arrays["rows"][:, columns].astype(float)
    rows *= arrays["scales"]
    rows += arrays["origins"]
    return rows


class Contributions(NamedTuple):
    """Each adds its weight to the probability of passing any level in [low, high). `family` is its time-0 ancestor.

    `low` is left out where it is minus infinity, as it is unless the event is a first passage.
    """

    high: NDArray[np.float64]
    log_weight: NDArray[np.float64]
    family: NDArray[np.int32]
    low: NDArray[np.float64] | None = None

    @classmethod
    def joined(cls, parts: "list[Contributions]") -> "Contributions":
        high, log_weight, family = (np.concatenate([part[k] for part in parts]) for k in range(3))
        lows = [part.low for part in parts if part.low is not None]
        return cls(high, log_weight, family, np.concatenate(lows) if lows else None)

    def take(self, chosen: NDArray[Any]) -> "Contributions":
        low = None if self.low is None else self.low[chosen]
        return Contributions(self.high[chosen], self.log_weight[chosen], self.family[chosen], low)

    def arrays(self) -> Arrays:
        return {name: array for name, array in self._asdict().items() if array is not None}


@dataclass(frozen=True)
class RunRecord:
    """One run. The three parts are large, and are None where a reader did not ask for them.

    tallies: for each of the job's thresholds, from every particle: log of the estimate, and effective families.
    summary: a bounded, unbiased sample of the contributions.
    paths: a bounded sample of ancestral paths, with counts of kills and ancestors.
    trace: every particle's features at every selection. Pilots only, and dropped when the job ends.
    """

    group: int
    replica: int
    model_steps: int
    cpu_seconds: float
    tallies: NDArray[np.float64]
    summary: Arrays | None = None
    paths: Arrays | None = None
    trace: Arrays | None = None
