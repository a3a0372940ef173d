"""Uniform and normal numbers, made faster than `Generator` makes them, and numbers addressed by counters."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vecssa.kernels.arrays import Floats, aligned

_HALF_WORD = np.array(2.0**-32)
_HALF, _UNDER_HALF_WORD = np.array(0.5, np.float32), np.array(2.0**-32 * (1 - 2.0**-24), np.float32)
_CACHED = 1 << 13  # numbers drawn at once: enough to spread the calls, few enough to stay in the cache
_SMALL = 2048  # for fewer numbers than this, extra calls cost more than they save


def fill_uniform(rng: np.random.Generator, out: Floats) -> Floats:
    """Fill `out` (tick, lane) with uniforms on (0, 1), two from each 64-bit word.

    A number's leading 32 bits are its own, and the 20 below them are drawn once per tick. So each lane's
    sequence is independent and uniform to 52 bits, and lanes share nothing larger than 2^-32.
    """
    halves = rng.bit_generator.random_raw((out.size + 1) // 2).view(np.uint32)
    return _to_uniform(halves[: out.size].reshape(out.shape), _trailing(rng, len(out)), out)


def _trailing(rng: np.random.Generator, ticks: int) -> Floats:
    return ((rng.bit_generator.random_raw((ticks, 1)) >> np.uint64(44)) + 0.5) * 2.0**-20


def _to_uniform(halves: NDArray[np.uint32], trailing: Floats | float, out: Floats) -> Floats:
    out[...] = halves
    np.add(out, trailing, out)
    return np.multiply(out, _HALF_WORD, out)


def _to_log_uniform(halves: NDArray[np.uint32], out: NDArray[np.float32]) -> NDArray[np.float32]:
    out[...] = halves
    np.add(out, _HALF, out)
    np.multiply(out, _UNDER_HALF_WORD, out)
    return np.log(out, out)


def fill_log_uniform(rng: np.random.Generator, out: NDArray[np.float32]) -> NDArray[np.float32]:
    """Fill `out` with unit exponentials, negated. Each is good to about one part in 10^7 of their mean.

    Only the single-precision logarithm is vectorised on every processor. Its errors are far below what any
    feasible number of paths could show, and times are still added up in double precision.
    """
    halves = rng.bit_generator.random_raw((out.size + 1) // 2).view(np.uint32)
    return _to_log_uniform(halves[: out.size].reshape(out.shape), out)


def tick_randomness(rng: np.random.Generator, ticks: int, width: int) -> Iterator[tuple[Any, Floats]]:
    """For each tick, every lane's negated exponential and its uniform. They last until the next are asked for."""
    batch = max(1, min(ticks, _CACHED // width))
    logs, uniforms = aligned((batch, width), np.float32), aligned((batch, width))
    rows, raw = list(zip(logs, uniforms, strict=True)), rng.bit_generator.random_raw
    batches = -(-ticks // batch)
    for number, trailing in enumerate(_trailing(rng, batches * batch).reshape(batches, batch, 1)):
        halves = raw(batch * width).view(np.uint32).reshape(2, batch, width)
        _to_log_uniform(halves[0], logs)
        _to_uniform(halves[1], trailing, uniforms)
        yield from rows[: ticks - number * batch]


def thresholds(rng: np.random.Generator, scale: Floats, out: Floats, ticks: int) -> Iterator[int]:
    """Count the ticks, and at each fill `out` with uniforms on (0, `scale`), made as in `fill_uniform`."""
    width = out.size
    batch = max(1, min(ticks, 2 * _CACHED // width))
    scale, offsets = scale * _HALF_WORD, _trailing(rng, ticks)[:, 0] + 2.0**31
    for first in range(0, ticks, batch):
        count = min(batch, ticks - first)
        # Signed integers are the quicker to turn into floats.
        halves = rng.bit_generator.random_raw((count * width + 1) // 2).view(np.int32)
        for tick in range(count):
            out[...] = halves[tick * width : (tick + 1) * width]
            np.add(out, offsets[first + tick, ...], out)
            np.multiply(out, scale, out)
            yield first + tick


def uniform(rng: np.random.Generator, count: int) -> Floats:
    if count < _SMALL:
        return rng.random(count)
    halves = rng.bit_generator.random_raw(count // 2 + 2).view(np.uint32)
    return _to_uniform(halves[:count], ((int(halves[-1]) >> 12) + 0.5) * 2.0**-20, np.empty(count))


def normal(rng: np.random.Generator, count: int) -> Floats:
    """Standard normals by Box-Muller. The angle is in single precision, where sine and cosine are vectorised."""
    if count < _SMALL:
        return rng.standard_normal(count)
    half = (count + 1) // 2
    radius = np.log(uniform(rng, half))
    radius *= -2.0
    np.sqrt(radius, radius)
    angle = rng.bit_generator.random_raw((half + 1) // 2).view(np.int32)[:half].astype(np.float32)
    angle *= np.float32(np.pi * 2.0**-31)
    pair = np.empty((2, half))
    pair[0], pair[1] = np.sin(angle), np.cos(angle)
    pair *= radius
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


def keyed_log_uniform(keys: NDArray[np.uint64], out: Floats) -> None:
    """Fill `out` (counter, key) as `fill_log_uniform` does, with numbers that depend on those two alone."""
    halves = scramble(keys, np.arange((len(out) + 1) // 2)[:, None]).view(np.uint32)
    logs = _to_log_uniform(halves, np.empty(halves.shape, np.float32))
    out[::2], out[1::2] = logs[:, ::2], logs[: len(out) // 2, 1::2]
