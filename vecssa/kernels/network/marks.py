"""The random draws of firings and events, each a function of its path's key and of how many came before it.

So a stretch that is cut back draws the same again, and two sides that share a key share their draws.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from vecssa.errors import LARGEST_COUNT, SimulationError
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.random.uniform import keyed_uniform, scramble
from vecssa.model.random_formulas import RandomFormula

# A row of the state. A run draws it afresh, unless it is negative, which is how a pair hands both sides one key.
# Where it is 0, as it is before any run, the draws of events stand at their means.
KEY = "@key"
Streams = NDArray[np.uint64]


def fresh_keys(rng: np.random.Generator, count: int) -> Floats:
    return rng.integers(1, LARGEST_COUNT, count).astype(np.float64)


def streams_of(keys: Floats, stream: int) -> Streams:
    return scramble(keys.astype(np.uint64), stream)


def uniforms_for(formula: RandomFormula, streams: Streams, numbers: Integers) -> Floats:
    """Over (draw, ...): the uniforms of the formula's values of these numbers."""
    count = len(formula.uniforms)
    if count == 1:
        return keyed_uniform(streams, numbers)[None]
    return keyed_uniform(streams, np.add.outer(np.arange(count), numbers * count))


@dataclass(eq=False)
class Mark:
    """What a firing draws: a burst's size, which multiplies `gains`, or else a delay.

    It is drawn whenever the count `counter` goes up. A `steady` one reads nothing that changes between stops.
    A delayed product is dropped if the row `gate` is 0 when it arrives, as in a pair of which one side has stopped.
    """

    what: str
    formula: RandomFormula
    counter: str
    stream: int
    steady: bool = True
    gains: Mapping[str, int] = field(default_factory=dict)
    gate: str | None = None

    def is_valid(self, values: Floats) -> Mask:
        if not self.gains:
            return (values >= 0) & (values < np.inf)
        return (values >= 0) & (values <= LARGEST_COUNT) & (values == np.floor(values))

    def fail(self, value: float, known: Mapping[str, float], uniforms: Floats, time: float) -> NoReturn:
        if complaint := self.formula.complaint(known, uniforms):
            raise SimulationError(f"{self.what} cannot be drawn at time {time:g}: {complaint}.")
        rule = "a whole number from 0 to 2^53: use floor() or" if self.gains else "finite, and 0 or more: use"
        raise SimulationError(f"{self.what} is {value:g} at time {time:g}. It must be {rule} max(0, ...).")
