"""Where a simulator's segments lie, and which of them a lineage is made of."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray


def generation_folder(run: Path, generation: int) -> Path:
    return run / f"{generation:03d}"


def segment_folder(run: Path, generation: int, slot: int) -> Path:
    return generation_folder(run, generation) / f"{slot:04d}"


def ancestry(parents: NDArray[np.int32], last: NDArray[np.int32]) -> NDArray[np.int32]:
    """A row for each generation, with the slots that the `last` ones come from. `parents` points a generation back."""
    slots = np.empty((len(parents), len(last)), np.int32)
    slots[-1] = last
    for generation in range(len(parents) - 1, 0, -1):
        slots[generation - 1] = parents[generation, slots[generation]]
    return slots
