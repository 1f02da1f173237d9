"""A run's folder: JOB/run-GROUP-REPLICA/GENERATION/SLOT, and a checkpoint that says which of them are needed.

The checkpoint is written before anything is deleted. So after a crash at any moment the run goes on from it, with
whatever the next generation had finished.
"""

import json
import os
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from raretail_engine.errors import InterruptedRunError
from raretail_engine.simulators.declaration import Simulator
from raretail_engine.simulators.generation import open_workshop, write_atomically
from raretail_engine.simulators.segment import RESTART, remove
from raretail_engine.storage.lineage import ancestry, generation_folder, segment_folder
from raretail_engine.storage.records import Arrays, pack, unpack

FORMAT = 1
CHECKPOINT = "checkpoint"
ABOUT = "run.json"


class RunFolder:
    def __init__(self, path: Path, simulator: Simulator) -> None:
        self.path = path
        path.parent.parent.mkdir(parents=True, exist_ok=True)
        path.parent.mkdir(mode=0o700, exist_ok=True)
        path.mkdir(exist_ok=True)
        self.workshop = open_workshop(path)
        self._check({"format": FORMAT, "dt": simulator.dt, "observables": sorted(simulator.observables)})
        self.present: dict[int, set[int]] = {}  # By generation: the slots that still have a folder.
        self.restarts_from = 0

    def _check(self, about: dict[str, object]) -> None:
        if not (self.path / ABOUT).exists():
            write_atomically(self.path / ABOUT, json.dumps(about).encode(), self.workshop)
        elif (before := json.loads((self.path / ABOUT).read_bytes())) != about:
            raise InterruptedRunError(f"{self.path} was begun with {before}, and cannot go on with {about}.")

    def checkpoint(self) -> Arrays | None:
        file = self.path / CHECKPOINT
        return unpack(file.read_bytes()) if file.exists() else None

    def save(self, checkpoint: Arrays) -> None:
        with (draft := self.workshop / CHECKPOINT).open("wb") as file:
            file.write(pack(checkpoint))
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self.path / CHECKPOINT)

    def _slots_of(self, generation: int) -> set[int]:
        if generation not in self.present:
            folders = generation_folder(self.path, generation).glob("[0-9]*")
            self.present[generation] = {int(folder.name) for folder in folders if folder.name.isdecimal()}
        return self.present[generation]

    def tidy(self, parents: NDArray[np.int32], alive: NDArray[np.int32], needs_restarts: bool) -> None:
        """Keeps the ancestors of the last generation's segments `alive`, and restarts only for those themselves."""
        for generation, slots in enumerate(ancestry(parents, alive)):
            needed = set(slots.tolist())
            for slot in self._slots_of(generation) - needed:
                remove(segment_folder(self.path, generation, slot))
            self.present[generation] = needed
            if self.restarts_from <= generation < len(parents) - needs_restarts:
                for slot in needed:
                    remove(segment_folder(self.path, generation, slot) / RESTART)
        self.restarts_from = len(parents) - 1

    def close(self) -> None:
        remove(self.workshop)
