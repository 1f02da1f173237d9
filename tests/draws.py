"""The engine's random numbers, from their addresses, in NumPy."""

import numpy as np

WORD = 0xFFFFFFFF
STEP_NORMAL, SELECTION = 0, 5


def _blocks(seed, run, step, purpose, row, count):
    """Philox4x32-10. One block serves two neighbouring slots."""
    a = np.arange((count + 1) // 2, dtype=np.uint64)
    b, c, d = (np.full_like(a, word) for word in (step, purpose << 28 | row, run))
    for turn in range(10):
        keys = (seed + turn * 0x9E3779B9) & WORD, ((seed >> 32) + turn * 0xBB67AE85) & WORD
        first, second = a * 0xD2511F53, c * 0xCD9E8D57
        a, b, c, d = (second >> 32) ^ b ^ keys[0], second & WORD, (first >> 32) ^ d ^ keys[1], first & WORD
    return a, b, c, d


def normals(seed, run, step, count, row=0):
    a, b, c, d = _blocks(seed, run, step, STEP_NORMAL, row, count)
    radius = np.sqrt(-2 * np.log((a + (b + 0.5) / 2**32) / 2**32)) * np.where(d & 2, -1, 1)
    angle = (((c << 20) | (d >> 12)) / 2**52 - 0.5) * np.pi / 2
    pair = np.array([np.cos(angle), np.sin(angle)])
    return (radius * np.where(d & 1, pair[::-1], pair)).T.ravel()[:count]


def selection_uniforms(seed, run, step, count):
    a, b, c, d = _blocks(seed, run, step, SELECTION, 0, count)
    return ((np.array([a << 32 | b, c << 32 | d]) % 2**52 + 0.5) / 2**52).T.ravel()[:count]
