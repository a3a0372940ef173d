"""Array types, and small operations that NumPy does not do quickly by itself."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Integers = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
Lanes = Integers | slice  # some columns of a block
Instruction = tuple[Callable[..., Any], tuple[Any, ...]]  # a function, and its inputs followed by its output

Matrix: TypeAlias = "Floats | csr_array"

EVERY = slice(None)
_CACHE_LINE = 64

_DENSE = 1500  # entries of a matrix; past this a sparse product is faster


@cache
def retain_freed_memory() -> None:
    """Stop a loop's temporaries from going back to the system at every step, to be faulted in again.

    glibc keeps freed memory for reuse up to twice the largest block that it has seen freed. This touches no page.
    """
    np.empty(31 << 20, np.uint8)


def compact(values: Floats, rows: Integers, columns: Integers, shape: tuple[int, int]) -> Matrix:
    """A matrix with these entries, of which repeats add up: an array if it is small, and otherwise a sparse one."""
    if shape[0] * shape[1] <= _DENSE:
        np.add.at(matrix := np.zeros(shape), (rows, columns), values)
        return matrix
    from scipy.sparse import csr_array

    return csr_array((values, (rows, columns)), shape=shape)


def aligned(shape: tuple[int, ...], dtype: DTypeLike = np.float64) -> NDArray[Any]:
    """An empty array that starts on a cache line, where vector instructions run fastest."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    memory = np.empty(size + _CACHE_LINE, np.uint8)
    offset = -memory.__array_interface__["data"][0] % _CACHE_LINE
    return memory[offset : offset + size].view(dtype).reshape(shape)


def accumulate(values: NDArray[Any]) -> None:
    """Turn `values` (..., tick, lane) into running sums over ticks, in place."""
    if values.size < 256 * values.shape[-2]:
        np.cumsum(values, axis=-2, out=values)
        return
    # `cumsum` is scalar code, so on wide arrays adding whole rows is ten times as fast.
    rows = np.moveaxis(values, -2, 0)
    for tick in range(1, len(rows)):
        np.add(rows[tick - 1], rows[tick], rows[tick])


def count_true(mask: Mask) -> Integers:
    """The number of true values down the first axis, in the narrowest type that holds it."""
    if len(mask) < 256:
        return np.add.reduce(mask.view(np.uint8), axis=0, dtype=np.uint8)
    if mask.shape[1:] == (1,):
        return np.array([np.count_nonzero(mask)])
    return np.count_nonzero(mask, axis=0)


def pick(values: NDArray[Any], lanes: Lanes) -> NDArray[Any]:
    """`values[..., lanes]`, several times faster than fancy indexing and in row order."""
    return values[..., lanes] if isinstance(lanes, slice) else values.take(lanes, axis=-1)


def put(values: NDArray[Any], lanes: Lanes, new: NDArray[Any]) -> None:
    """`values[:, lanes] = new`, row by row if the rows are few, which is several times faster."""
    if isinstance(lanes, slice) or len(values) * 200 > lanes.size:
        values[:, lanes] = new
        return
    for row, each in zip(values, new, strict=True):
        row[lanes] = each


def execute(instructions: list[Instruction]) -> None:
    for function, operands in instructions:
        function(*operands)
