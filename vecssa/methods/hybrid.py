"""Channels that flow as an ODE: some of them, or all (thesis section 7.2.2)."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import lru_cache
from typing import ClassVar

import numpy as np

from vecssa.errors import ModelError, finite_number
from vecssa.kernels.arrays import Floats
from vecssa.kernels.exact.steppers.next_reaction import Gaps, fresh_gaps
from vecssa.kernels.network.network import Network
from vecssa.kernels.ode.rate_equations import RateEquations
from vecssa.kernels.ode.run import OdeRun
from vecssa.kernels.run import Run
from vecssa.methods.simplified import Simplified, find_channels, read_reference


class _Flowing(Simplified):
    tolerance: float
    kind = "flowing"
    noisy: ClassVar[bool] = True
    refuses: ClassVar[Mapping[str, str]] = {
        **Simplified.refuses,
        "delay": "It solves ordinary differential equations, which have no delays. Use Direct().",
    }

    def __post_init__(self) -> None:
        tolerance = finite_number(self.tolerance, "tolerance")
        if not 1e-12 <= tolerance <= 0.01:
            raise ModelError(f"tolerance must lie between 1e-12 and 0.01, not {tolerance:g}.")
        self._set(tolerance=tolerance)

    @property
    def whole_counts(self) -> bool:
        return False

    @abstractmethod
    def flowing(self, network: Network) -> Iterable[int]: ...

    def jumping(self, network: Network) -> Sequence[int]:
        return _equations(self, network).jumping.tolist()

    def check(self, network: Network) -> None:
        super().check(network)
        _equations(self, network)

    def start(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> Run:
        return OdeRun(
            _equations(self, network), self.tolerance, state, fresh_gaps(rng), rng, time, self.noisy
        )

    def start_driven(self, network: Network, state: Floats, gaps: Gaps, rng: np.random.Generator) -> Run:
        return OdeRun(_equations(self, network), self.tolerance, state, gaps, rng, noisy=self.noisy)


@lru_cache(maxsize=8)
def _equations(method: _Flowing, network: Network) -> RateEquations:
    return RateEquations(network, sorted(set(method.flowing(network))))


@dataclass(frozen=True, repr=False)
class Hybrid(_Flowing):
    """Let some channels flow deterministically, while the rest jump at the propensities that the flow gives.

    Approximate: the noise of the flowing channels is lost. It pays when they fire hundreds of times for each
    jump of the others. Counts are floats. A jump that would take a count below zero is dropped, and counted
    in `trimmed`. To remove the bias, use ``Multilevel([Hybrid([...]), Direct()])``.

    Parameters
    ----------
    deterministic : list of str or int
        The reactions that flow, each by its name, its equation, or its column in `model.stoichiometry`. The
        name of a reversible reaction, or an equation with ``<->``, stands for both directions.
    tolerance : float
        The ODE solver's error in one step, relative to the count plus one.

    References
    ----------
    Lester (2017), section 7.2.2.

    Examples
    --------
    >>> import vecssa as vs
    >>> gene = vs.Model({"G": 0, "P": 0}, [vs.Reaction("-> G", rate=1), vs.Reaction("G -> G + P", rate=99)])
    >>> paths = vs.simulate(gene, 1, method=vs.Hybrid(["G -> G + P"]), paths=20, seed=1)
    >>> bool((paths["G"] % 1 == 0).all()), bool((paths["P"] % 1 == 0).all())
    (True, False)
    """

    deterministic: Sequence[str | int]
    _: KW_ONLY
    tolerance: float = 1e-4

    def __post_init__(self) -> None:
        super().__post_init__()
        given = self.deterministic
        listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        references = [read_reference(each, "deterministic") for each in listed]
        self._set(deterministic=tuple(sorted(references, key=str) if isinstance(given, set) else references))

    def flowing(self, network: Network) -> Iterable[int]:
        return [
            j
            for each in self.deterministic
            for j in find_channels(each, network.kinetics.channels, "deterministic")
        ]


@dataclass(frozen=True, repr=False)
class Deterministic(_Flowing):
    """The reaction-rate equations: every channel flows at its propensity, and there is no noise.

    The solver suits stiff models, and stops at events. Propensities are used as they stand, so ``2 P -> D``
    flows at ``rate * P * (P - 1)``, or at zero while that is negative. The result is the mean of the exact
    paths only where every propensity is linear. A burst, and a draw in an event, stand at their means.

    Parameters
    ----------
    tolerance : float
        The ODE solver's error in one step, relative to the count plus one.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> round(float(vs.simulate(decay, 1, method=vs.Deterministic(), paths=1)["X"][0]))
    368
    """

    tolerance: float = 1e-8
    noisy = False

    def flowing(self, network: Network) -> Iterable[int]:
        return range(network.size)
