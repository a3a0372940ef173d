"""What a method reports beside the paths."""

from __future__ import annotations

from dataclasses import dataclass

from vecssa.kernels.arrays import Integers


@dataclass(frozen=True)
class RunStats:
    """Per path, the steps taken and the leaps trimmed; and the block's counted work.

    Work is worked out from counts of steps, never from a clock, so that a seed fixes every decision made
    with it. A unit is roughly a nanosecond on a wide block.
    """

    steps: Integers
    trimmed: Integers
    work: float
