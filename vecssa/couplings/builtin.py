"""The couplings that users name, and the one to use when they name none."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from vecssa.couplings.base import Coupling, Side
from vecssa.couplings.table import TabledCoupling
from vecssa.errors import ModelError, finite_number, positive_number
from vecssa.kernels.network.network import Network
from vecssa.kernels.run import RunStats
from vecssa.methods.base import Method
from vecssa.methods.simplified import Simplified

MOST_RESTARTS = 100_000


@dataclass(frozen=True, repr=False)
class SplitPropensity(TabledCoupling):
    """Fire each channel in both sides at the smaller of its two propensities, and in one at the excess.

    It has no memory, so it costs little more than the finer side alone and suits large counts. A pair that
    differs by one molecule of a scarce species can drift far apart, which gives rare large differences.

    References
    ----------
    Lester (2017), Algorithms 3.1, 3.2, 4.2 and 6.1.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> pairs = vs.couple(decay, 1, coarse=vs.TauLeap(0.1), coupling=vs.SplitPropensity(), paths=1000, seed=1)["X"]
    >>> bool(pairs.diff("level").var() < pairs.var("path").min())
    True
    """


@dataclass(frozen=True, repr=False)
class CommonProcess(TabledCoupling):
    """Give each channel one unit-rate Poisson process, which both sides run through at their own pace.

    A side that falls behind meets the same firings later, so pairs rarely come apart. That suits scarce species
    and growth. Where counts settle to an equilibrium, the memory does harm and `SplitPropensity()` is better.

    Parameters
    ----------
    mesh : float or list of float, optional
        For two exact paths: start new processes at these times, or at every multiple of this one. The finer
        the mesh, the more this acts as `SplitPropensity()`.

    References
    ----------
    Lester (2017), Algorithms 5.1 to 5.4, 6.2 and 6.3, and section 6.2.3.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> pairs = vs.couple(decay, 1, coarse=vs.TauLeap(0.1), coupling=vs.CommonProcess(), paths=1000, seed=1)["X"]
    >>> bool(pairs.diff("level").var() < pairs.var("path").min())
    True
    """

    mesh: float | Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.mesh is None:
            return
        if isinstance(self.mesh, list | tuple | range) or np.ndim(self.mesh):
            times = [positive_number(t, "A time of mesh") for t in self.mesh if t != 0]  # type: ignore[union-attr]
            self._set(mesh=tuple(sorted(set(times))))
        else:
            self._set(mesh=positive_number(self.mesh, "mesh"))

    def check(self, coarse: Method, fine: Method, network: Network) -> None:
        if self.mesh is not None and not (coarse.exact and fine.exact):
            raise ModelError(f"{self!r} restarts two exact paths only. For other pairs, use CommonProcess().")
        if isinstance(self.mesh, float) and network.end > MOST_RESTARTS * self.mesh:
            raise ModelError(f"{self!r} would restart over {MOST_RESTARTS:,} times. Use SplitPropensity().")
        super().check(coarse, fine, network)


@dataclass(frozen=True, repr=False)
class GroupedSampling(TabledCoupling):
    """Share which kind of reaction or jump comes next, and let each side find its voxel from one uniform.

    The sides stay coupled when their molecules are in neighbouring voxels, which suits drift along a line. It
    joins two exact paths. In a well-mixed model it is `SplitPropensity()`.

    References
    ----------
    Lester (2017), Algorithm 6.4.

    Examples
    --------
    >>> import vecssa as vs
    >>> line = vs.SpatialModel(vs.Model({"A": 9}, [], {"d": 1}), vs.Grid(3), jumps={"A": "d"})
    >>> vs.sensitivity(line, "A[0]", 1, wrt="d", step=0.2, coupling=vs.GroupedSampling(), paths=50).attrs["coupling"]
    'GroupedSampling()'
    """


@dataclass(frozen=True, repr=False)
class MultiChoice(TabledCoupling):
    """Use `CommonProcess()` in voxels with few molecules, and `SplitPropensity()` in the others.

    It suits a front that moves into empty space and settles behind. It joins two exact paths. A well-mixed
    model counts as one voxel.

    Parameters
    ----------
    threshold : float
        A side uses common processes in a voxel while it has at most this many molecules there, of all species
        together. About two thirds of the count at which a voxel settles works well.

    References
    ----------
    Lester (2017), Algorithms 6.5 and 6.6.

    Examples
    --------
    >>> import vecssa as vs
    >>> line = vs.SpatialModel(vs.Model({"A": 9}, [], {"d": 1}), vs.Grid(3), jumps={"A": "d"})
    >>> vs.sensitivity(line, "A[0]", 1, wrt="d", step=0.2, coupling=vs.MultiChoice(13), paths=50).attrs["coupling"]
    'MultiChoice(threshold=13)'
    """

    threshold: float

    def __post_init__(self) -> None:
        threshold = finite_number(self.threshold, "threshold")
        if threshold < 0:
            raise ModelError(
                f"threshold is a number of molecules, so it must be 0 or more, not {threshold:g}."
            )
        self._set(threshold=int(threshold) if threshold.is_integer() else threshold)


@dataclass(frozen=True, repr=False)
class Independent(Coupling):
    """Run the two sides on separate noise. It joins any two methods, and their variances add.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> pairs = vs.couple(decay, 1, coarse=vs.TauLeap(0.1), coupling=vs.Independent(), paths=1000, seed=1)["X"]
    >>> bool(pairs.diff("level").var() < pairs.var("path").min())
    False
    """

    def run(self, coarse: Side, fine: Side, rng: np.random.Generator) -> tuple[RunStats, RunStats]:
        return coarse.run_alone(rng), fine.run_alone(rng)


def default_coupling(methods: Sequence[Method], network: Network) -> Coupling:
    """The first coupling that can join every neighbouring two of `methods`."""
    refusals = []
    couplings: list[Coupling] = [SplitPropensity(), CommonProcess()]
    if any(isinstance(method, Simplified) for method in methods):
        couplings.reverse()  # the noise of fast channels averages out of an integrated propensity
    for coupling in couplings:
        try:
            for coarse, fine in pairwise(methods):
                coupling.check(coarse, fine, network)
        except ModelError as refusal:
            refusals.append(refusal)
        else:
            return coupling
    raise refusals[0]
