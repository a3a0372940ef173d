"""One seed, and a separate stream for every block, found by what the block is and not by when it runs."""

from __future__ import annotations

import numbers
import secrets
from enum import IntEnum

import numpy as np

from vecssa.errors import ModelError, shorten

Seed = int | str | np.random.Generator | np.random.SeedSequence | None


class Purpose(IntEnum):
    """The first part of a stream's key, which keeps pilots apart from the paths that they plan."""

    PATHS = 0
    LEVELS = 1
    PLANNING = 2
    CONTROLS = 3
    INFERENCE = 4
    DIFFERENCES = 5
    BINS = 6
    SPLITTING = 18


def resolve_seed(seed: Seed) -> int:
    """The integer that repeats this call. Text is accepted because large seeds are stored as text."""
    if seed is None:
        return secrets.randbits(63)
    if isinstance(seed, np.random.Generator | np.random.SeedSequence):
        return int(np.random.default_rng(seed).integers(2**63))
    if isinstance(seed, str) and seed.isascii() and seed.isdigit() and len(seed) <= 1000:
        return int(seed)
    if isinstance(seed, numbers.Integral) and 0 <= int(seed) < 10**1000:
        return int(seed)
    raise ModelError(
        f"seed must be a whole number, 0 or more, a NumPy Generator or None, not {shorten(seed)}."
    )


def storable_seed(seed: int) -> int | str:
    """netCDF has no integers past 64 bits."""
    return seed if seed < 2**63 else str(seed)


def stream(seed: int, *key: int) -> np.random.Generator:
    # A key is read as 32-bit words, so give each part exactly two, lest different keys run together.
    words = [word for part in key for word in divmod(int(part), 2**32)]
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=words)))


def split_evenly(first: int, count: int, width: int) -> list[tuple[int, int]]:
    """`count` paths from number `first` on, as (first, count) blocks of at most `width`."""
    blocks = -(-count // width)
    edges = [first + count * block // blocks for block in range(blocks + 1)] if count else []
    return [(edges[block], edges[block + 1] - edges[block]) for block in range(blocks)]
