"""States as numbers in tiles, worked on by compiled kernels. Other kinds of model override what they do themselves."""

import ctypes
import itertools
import math
import os
import sys
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from raretail_engine.equations.kernels.dynamics import emit_dynamics
from raretail_engine.equations.kernels.layout import KERNEL, PADDING, SUCCESS, Context
from raretail_engine.equations.kernels.loader import Library, host, load
from raretail_engine.equations.kernels.observing import emit_observe
from raretail_engine.equations.kernels.walking import emit_walking
from raretail_engine.models.kind import Blueprint, Links, Snapshot, States
from raretail_engine.storage.records import Arrays

PIECES_PER_THREAD = 6
CACHE_LINE = 64


def address_of(array: NDArray[Any]) -> int:
    return int(array.__array_interface__["data"][0])


def aligned(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    memory = np.zeros(math.prod(shape) * np.dtype(dtype).itemsize + CACHE_LINE, np.uint8)
    return np.ndarray(shape, dtype, memory, -address_of(memory) % CACHE_LINE)


class Compiled:
    """A blueprint's kernels, loaded."""

    def __init__(self, blueprint: Blueprint) -> None:
        self.blueprint = blueprint
        self.shape = blueprint.shape(host().vector_bytes)
        self.constants = blueprint.system.constants
        self.libraries: dict[tuple[str, ...], Library] = (
            {("start", "perturb", "walk", "look"): load(emit_walking, self.shape, blueprint.probes)}
            if blueprint.walks
            else {
                ("start", "advance", "copy", "perturb"): load(emit_dynamics, self.shape),
                ("observe",): load(emit_observe, self.shape, blueprint.probes),
            }
        )
        self.addresses = {name: library.address(name) for names, library in self.libraries.items() for name in names}


class TiledStates(States):
    def __init__(self, compiled: Compiled, links: Links) -> None:
        blueprint = compiled.blueprint
        self.compiled = compiled
        self.links = links
        self.lanes = compiled.shape.lanes
        rows = compiled.shape.dynamics.stored_rows
        self.tiles = aligned((blueprint.slots // self.lanes, rows, self.lanes), blueprint.precision)
        self.so_far = aligned((blueprint.slots,), float)
        self.scratch = aligned((compiled.shape.scratch_rows, self.lanes), float)
        links.context[Context.CONSTANTS] = address_of(compiled.constants)
        links.context[Context.STATE] = address_of(self.tiles)
        links.context[Context.SO_FAR] = address_of(self.so_far)
        links.context[Context.SCRATCH] = address_of(self.scratch)

    def call(self, name: str, first: int, last: int, first_step: int = 0, last_step: int = 0) -> int:
        kernel = KERNEL(self.compiled.addresses[name])
        return int(kernel(address_of(self.links.context), first, last, first_step, last_step))

    def read(self, slots: NDArray[np.intp]) -> NDArray[Any]:
        """Their states, one in each column."""
        tile, lane = np.divmod(slots, self.lanes)
        return self.tiles[tile, :, lane].T

    def write(self, slots: NDArray[np.intp], rows: NDArray[Any]) -> None:
        tile, lane = np.divmod(slots, self.lanes)
        self.tiles[tile, :, lane] = rows.T

    def start(self, first: int, last: int) -> int:
        return self.call("start", first, last)

    def advance(self, first: int, last: int, first_step: int, last_step: int) -> int:
        return self.call("advance", first, last, first_step, last_step)

    def observe(self, first: int, last: int, step: int) -> int:
        return self.call("observe", first, last, step)

    def walk(self, first: int, last: int, tick: int) -> int:
        """Moves on some of the active slots, each from its own clock, and observes them."""
        return self.call("walk", first, last, tick)

    def look(self, first: int, last: int, tick: int) -> int:
        return self.call("look", first, last, tick)

    def copy(self, first: int, last: int) -> int:
        return self.call("copy", first, last)

    def perturb(self, first: int, last: int, step: int) -> int:
        return self.call("perturb", first, last, step)

    def discard(self, first: int, last: int) -> int:
        return SUCCESS  # The numbers are simply overwritten.

    def arrays(self, count: int) -> Arrays:
        """By slot and row, and up to a multiple of every vector width, so that they fit any CPU."""
        tiles = math.ceil(count / PADDING) * PADDING // self.lanes
        return {"tiles": self.tiles[:tiles].swapaxes(1, 2), "so_far": self.so_far[:count]}

    def snapshot(self, slot: int) -> Snapshot:
        alive = slice(self.links.context[Context.COUNT] - slot)
        shape = self.compiled.shape
        dynamics = shape.dynamics
        rows = [shape.let_rows, dynamics.normals, dynamics.uniforms, shape.jump_rows, shape.fault_rows]
        _, *drawn, _ = np.split(self.scratch[:, alive], np.cumsum(rows))
        return Snapshot(self.tiles[slot // self.lanes, : dynamics.rows, alive].astype(float), *drawn)

    @property
    def addresses(self) -> dict[str, int]:
        """Of the operations that a subclass has left as they are."""
        known = self.compiled.addresses | {"discard": 0}
        return {name: known[name] for name in known if getattr(type(self), name) is getattr(TiledStates, name)}


def _present_core() -> int:
    return int(ctypes.CDLL(None).sched_getcpu()) if sys.platform == "linux" else -1


def _leave_core(core: int) -> None:
    """Linux tends to wake a thread on its waker's core, and the work is over before it would move it."""
    if sys.platform == "linux" and (others := os.sched_getaffinity(0) - {core}):
        os.sched_setaffinity(0, others)


class ThreadedStates(TiledStates):
    """Spreads each kernel's range over threads. Tiles and moves are independent, so the bits stay the same."""

    def __init__(self, compiled: Compiled, links: Links, threads: int) -> None:
        super().__init__(compiled, links)
        self.scratches = [aligned(self.scratch.shape, float) for _ in range(threads)]
        self.pool = ThreadPoolExecutor(threads - 1, initializer=_leave_core, initargs=(_present_core(),))

    def _pieces(self, first: int, last: int) -> Iterator[tuple[int, int]]:
        """Cut between tiles."""
        count = PIECES_PER_THREAD * len(self.scratches)
        cuts = {(first + (last - first) * k // count) // self.lanes * self.lanes for k in range(1, count)}
        return iter(list(itertools.pairwise([first, *sorted(cut for cut in cuts if cut > first), last])))

    def call(self, name: str, first: int, last: int, first_step: int = 0, last_step: int = 0) -> int:
        if last - first == 1 or name == "start":  # These may be followed by a snapshot.
            return super().call(name, first, last, first_step, last_step)
        kernel = KERNEL(self.compiled.addresses[name])
        pieces = self._pieces(first, last)

        def work(scratch: NDArray[np.float64]) -> list[int]:
            context = self.links.context.copy()
            context[Context.SCRATCH] = address_of(scratch)
            return [kernel(address_of(context), *piece, first_step, last_step) for piece in pieces]

        others = [self.pool.submit(work, scratch) for scratch in self.scratches[1:]]
        try:
            results = work(self.scratches[0])
        finally:
            elsewhere = [result for other in others for result in other.result()]
        return min((slot for slot in results + elsewhere if slot != SUCCESS), default=SUCCESS)

    @property
    def addresses(self) -> dict[str, int]:
        return {"discard": 0}
