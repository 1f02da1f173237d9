"""The time that a listing takes. It is reckoned from the work and never measured, so that all machines stop alike."""

from dataclasses import dataclass

# On a recent CPU.
SECONDS_PER_CALL = 3e-6  # Of NumPy.
SECONDS_PER_ENTRY = 1.5e-9  # Of a sparse matrix, or of a plain pass over an array.
SECONDS_PER_PRODUCT = 6e-11  # Within a product of dense matrices.


class TooDearError(Exception):
    """The work would go beyond the cap."""


def seconds_for(calls: float = 0, entries: float = 0, products: float = 0) -> float:
    return calls * SECONDS_PER_CALL + entries * SECONDS_PER_ENTRY + products * SECONDS_PER_PRODUCT


@dataclass
class Effort:
    cap: float
    spent: float = 0.0

    def spend(self, seconds: float) -> None:
        """Before the work is done."""
        if self.spent + seconds > self.cap:
            raise TooDearError
        self.spent += seconds
