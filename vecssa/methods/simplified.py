"""What the methods that simplify a model share: naming channels, and running on given Poisson processes."""

from __future__ import annotations

import numbers
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import ClassVar

import numpy as np

from vecssa.errors import ModelError, shorten, suggest
from vecssa.kernels.arrays import Floats
from vecssa.kernels.exact.steppers.next_reaction import Gaps
from vecssa.kernels.network.network import Network
from vecssa.kernels.run import Run
from vecssa.methods.base import Method
from vecssa.model.reaction import Channel, Reaction


class Simplified(Method):
    """A method in which only some of the model's channels jump."""

    refuses: ClassVar[Mapping[str, str]] = {
        "space": "It is for well-mixed models. In space, use Direct() or a leap."
    }

    @property
    def has_martingale(self) -> bool:
        return False

    @abstractmethod
    def jumping(self, network: Network) -> Sequence[int]:
        """The network's channels whose Poisson processes it uses."""

    def check_driven(self, network: Network) -> None:
        """Raise `ModelError` if `start_driven` cannot run the network."""

    @abstractmethod
    def start_driven(self, network: Network, state: Floats, gaps: Gaps, rng: np.random.Generator) -> Run:
        """As `start`, with each channel's unit-rate Poisson process given by its `gaps`."""


def read_reference(given: object, what: str) -> str | int:
    """A channel as a user names it, in a form that a repr can hold."""
    if isinstance(given, Reaction):
        return given.label
    if isinstance(given, str):
        return str(given)
    if isinstance(given, numbers.Integral) and not isinstance(given, bool):
        return int(given)
    raise ModelError(f"{what} must name reactions by name, equation or index, but holds {shorten(given)}.")


def find_channels(reference: str | int, channels: Sequence[Channel], what: str) -> list[int]:
    """The channels that a name, equation or index stands for. A reversible reaction stands for two."""
    if isinstance(reference, int):
        if not 0 <= reference < len(channels):
            raise ModelError(
                f"{what} holds the index {reference}, but the channels run from 0 to {len(channels) - 1}, as in "
                "model.stoichiometry."
            )
        return [reference]
    names = reference, f"{reference} (back)"
    found = [index for index, channel in enumerate(channels) if channel.label in names]
    if found:
        return found
    for law in (1, (1, 1)):
        try:
            written = Reaction(reference, propensity=law).channels(1.0)
        except ModelError:
            continue
        each = [
            [i for i, other in enumerate(channels) if sides_of(other) == sides_of(one)] for one in written
        ]
        if all(each):
            return [index for indices in each for index in indices]
    labels = [channel.label for channel in channels]
    raise ModelError(
        f"{what} names {shorten(reference)}, no reaction of that model. {suggest(reference, labels)}"
    )


def sides_of(channel: Channel, renamed: Mapping[str, str] | None = None) -> tuple[dict[str, int], ...]:
    """A channel's equation, whatever the order of its terms."""
    names = renamed or {}
    return tuple(
        {names.get(n, n): count for n, count in side if not n.startswith("@")}
        for side in (channel.reactants, channel.products)
    )
