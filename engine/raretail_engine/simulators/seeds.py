"""The seeds of segments. Within a run no two are alike, and they show no pattern that a weak generator would keep."""

import hashlib

BITS = 31
MASK = 2**BITS - 1
ROUNDS = 4


def seed_of(job_seed: int, run: int, index: int) -> int:
    """From 1 to 2^31 - 1: a permutation of `index`, which the job's seed and the run choose."""
    digest = hashlib.sha256(f"{job_seed}:{run}".encode()).digest()
    keys = [int.from_bytes(digest[4 * k : 4 * k + 4], "little") for k in range(2 * ROUNDS)]
    seed: int = index % MASK + 1
    while True:  # Going on from 0 keeps it a permutation of the other numbers.
        for offset, factor in zip(keys[:ROUNDS], keys[ROUNDS:], strict=True):
            seed = (seed + offset) * (factor | 1) & MASK
            seed ^= seed >> BITS // 2
        if seed:
            return seed
