"""What every way of making exact ticks offers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.exact.burst_sizes import BurstSizes
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.exact.thinning import Thinning
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.span import Needs


@dataclass
class Block:
    """What a stepper is handed: `state` (row, lane), each lane's time, and which path each lane is.

    `limit` is when each lane must next stop. Where there is a `thinning`, the stepper's firings are candidates,
    and it must let that reject some before they change the state. Where there are `bursts`, it must then show
    them each tick's channels. If it is `quiet`, no lane can raise the network's alarm in these ticks.
    """

    state: Floats
    now: Floats
    columns: Integers
    paths: int  # in the run, counting those that are set aside
    limit: Floats | float = np.inf
    needs: Needs = field(default_factory=Needs)
    thinning: Thinning | None = None
    bursts: BurstSizes | None = None
    quiet: bool = False

    @property
    def width(self) -> int:
        return self.columns.size


class Stepper(ABC):
    """Makes a block's next exact ticks, heedless of events and of the end."""

    tick_cost: float  # counted work per lane

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        self.network = network.candidates
        self.rng = rng

    @staticmethod
    def suits(network: Network) -> bool:
        """Whether it can run a well-mixed network without delays."""
        return True

    def cost(self, width: int, exposure: bool) -> float:
        """The expected work of a lane's tick in a block this wide, with or without each channel's exposure."""
        return self.tick_cost

    def longest(self, width: int) -> int:
        """The most ticks that a stretch should have."""
        return 32

    def next_stop(self, block: Block) -> Floats | float:
        """When each lane must next stop for the stepper's own sake."""
        return np.inf

    @abstractmethod
    def advance(self, block: Block, ticks: int) -> Stretch:
        """Move `block.state` on by `ticks` ticks. A lane in which nothing can fire waits for ever."""

    def rewind(self, stretch: Stretch, lanes: Integers) -> None:  # noqa: B027
        """These lanes have stopped, perhaps cut back, and will go on. Their events have not yet been run."""

    def restart(self, block: Block, lanes: Integers) -> None:  # noqa: B027
        """These lanes were cut back or changed by events, so anything cached about them is stale."""

    def keep(self, lanes: Integers) -> None:  # noqa: B027
        """The block has dropped all but these lanes."""

    def renumbered(self, columns: Integers) -> None:  # noqa: B027
        """The run is paused, with no lanes kept, and each path goes on from the one that had this column."""
