"""Uniform and normal numbers, made faster than `Generator` makes them, and numbers addressed by counters."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels.arrays import Floats

_HALF_WORD = np.array(2.0**-32)
_SMALL = 2048  # for fewer numbers than this, extra calls cost more than they save


def fill_uniform(rng: np.random.Generator, out: Floats) -> Floats:
    """Fill `out` (tick, lane) with uniforms on (0, 1), two from each 64-bit word.

    A number's leading 32 bits are its own, and the 20 below them are drawn once per tick. So each lane's
    sequence is independent and uniform to 52 bits, and lanes share nothing larger than 2^-32.
    """
    words = rng.bit_generator.random_raw((out.size + 1) // 2 + len(out))
    trailing = (words[: len(out)] >> np.uint64(44)) * 2.0**-52 + (0.5 + 2.0**-53)
    np.copyto(out, words[len(out) :].view(np.int32)[: out.size].reshape(out.shape))
    np.multiply(out, _HALF_WORD, out)
    return np.add(out, trailing[:, None], out)


def uniform(rng: np.random.Generator, count: int) -> Floats:
    return rng.random(count) if count < _SMALL else fill_uniform(rng, np.empty((1, count)))[0]


def normal(rng: np.random.Generator, count: int) -> Floats:
    """Standard normals by Box-Muller, with sine and cosine from one tangent, which NumPy vectorises."""
    if count < _SMALL:
        return rng.standard_normal(count)
    pair = fill_uniform(rng, np.empty((2, (count + 1) // 2)))
    radius, tangent = pair
    np.log(radius, radius)
    radius *= -8.0
    np.sqrt(radius, radius)  # twice the radius
    tangent *= np.pi
    np.tan(tangent, tangent)
    share = np.square(tangent)
    share += 1.0
    np.divide(radius, share, share)
    tangent *= share  # r sin 2a = 2r t / (1 + t^2)
    radius *= -0.5
    radius += share  # r cos 2a = 2r / (1 + t^2) - r
    return pair.reshape(-1)[:count]


def draw_key(rng: np.random.Generator) -> np.uint64:
    return np.uint64(rng.bit_generator.random_raw())


def scramble(key: Any, counter: Any) -> NDArray[np.uint64]:
    """Word number `counter` of the SplitMix64 stream `key`. Its output can be the key of another stream."""
    word = np.atleast_1d(counter).astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + key
    for shift, multiplier in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        word ^= word >> np.uint64(shift)
        word *= np.uint64(multiplier)
    word ^= word >> np.uint64(31)
    return word


def keyed_uniform(key: Any, counter: Any) -> Floats:
    """Uniforms on (0, 1) that depend on `key` and `counter` alone, whatever else has been drawn."""
    return ((scramble(key, counter) >> np.uint64(12)).view(np.int64) + 0.5) * 2.0**-52
