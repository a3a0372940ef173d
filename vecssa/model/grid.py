"""The voxels of a spatial model, and which is next to which."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from vecssa.errors import ModelError, shorten, suggest, whole_number

BOUNDARIES = ("reflecting", "absorbing", "periodic")
MOST_VOXELS = 50_000
BLOCKED, LOST = -1, -2  # in place of a neighbour


@dataclass(frozen=True, init=False, repr=False)
class Grid:
    """A regular grid of one, two or three dimensions.

    Parameters
    ----------
    shape : int or tuple of int
        The number of voxels along each axis.
    boundary : str or tuple
        ``"reflecting"``, ``"absorbing"`` or ``"periodic"``. Give one for each axis to let them differ, and a pair
        in place of any of those for an axis's two ends.

    Examples
    --------
    >>> import vecssa as vs
    >>> vs.Grid((4, 3)).shape
    (4, 3)
    """

    shape: tuple[int, ...]
    boundary: tuple[tuple[str, str], ...]

    place = "voxel"

    def __init__(self, shape: int | Sequence[int], boundary: str | Sequence[Any] = "reflecting") -> None:
        listed: Any = shape if isinstance(shape, list | tuple | np.ndarray) and np.ndim(shape) else [shape]
        if not 1 <= len(listed) <= 3:
            raise ModelError(f"A grid has one, two or three dimensions, but its shape is {shorten(shape)}.")
        sizes = tuple(whole_number(size, "The length of a grid", 1) for size in listed)
        if math.prod(sizes) > MOST_VOXELS:
            raise ModelError(
                f"The grid has {math.prod(sizes):,} voxels, past the limit of {MOST_VOXELS:,}. Use larger voxels."
            )
        axes: Any = boundary if isinstance(boundary, list | tuple) else [boundary] * len(sizes)
        if len(sizes) == 1 and len(axes) == 2:
            axes = [axes]
        if len(axes) != len(sizes):
            raise ModelError(
                f"boundary has {len(axes)} entries. Give one, or one for each of the {len(sizes)} axes."
            )
        vars(self).update(shape=sizes, boundary=tuple(map(_read_ends, axes)))

    def __repr__(self) -> str:
        kinds = {end for ends in self.boundary for end in ends}
        boundary = kinds.pop() if len(kinds) == 1 else self.boundary
        return f"Grid({self.shape if len(self.shape) > 1 else self.size}, boundary={boundary!r})"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def dims(self) -> tuple[str, ...]:
        """The names of the axes in results."""
        return ("voxel",) if len(self.shape) == 1 else ("x", "y", "z")[: len(self.shape)]

    def coordinates(self) -> dict[str, NDArray[np.float64]]:
        """Each voxel's place along each axis, in row-major order. On a line, `x` means `voxel`."""
        places = np.indices(self.shape, np.float64).reshape(len(self.shape), -1)
        return {"x": places[0], **dict(zip(self.dims, places, strict=True))}

    def neighbours(self, axis: int, direction: int) -> NDArray[np.intp]:
        """The voxel one step (-1 or +1) from each, or `BLOCKED` or `LOST` at a boundary."""
        voxels = np.arange(self.size).reshape(self.shape)
        reached = np.roll(voxels, -direction, axis)
        boundary = self.boundary[axis][direction > 0]
        if boundary != "periodic" or self.shape[axis] == 1:
            np.moveaxis(reached, axis, 0)[-(direction > 0)] = LOST if boundary == "absorbing" else BLOCKED
        return reached.reshape(-1)


def _read_ends(given: Any) -> tuple[str, str]:
    ends = list(given) if isinstance(given, list | tuple) and len(given) == 2 else [given] * 2
    low, high = (end.strip().lower() if isinstance(end, str) else shorten(end) for end in ends)
    for end in (low, high):
        if end not in BOUNDARIES:
            raise ModelError(f"There is no boundary {shorten(end)}. {suggest(end, BOUNDARIES)}")
    if low != high and "periodic" in (low, high):
        raise ModelError("An axis that is periodic at one end must be so at the other.")
    return low, high
