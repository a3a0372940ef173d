"""Ladders of methods."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, astuple, dataclass, replace
from itertools import pairwise

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import default_coupling
from vecssa.errors import ModelError, finite_number, shorten, whole_number
from vecssa.estimators.controls.base import Weights
from vecssa.kernels.network.network import Network
from vecssa.methods.base import Choice, Method
from vecssa.methods.direct import Direct
from vecssa.methods.tau_leap import TauLeap

MOST_LEVELS = 30


@dataclass(frozen=True, repr=False)
class Multilevel(Choice):
    """Estimate with a cheap method, and correct it with pairs of ever finer ones.

    The corrections telescope, so the estimate has the mean of the last method: no bias at all if that is exact.
    Coupled pairs differ little, so the expensive levels need few paths.

    Parameters
    ----------
    levels : list of Method
        Coarsest first. Neighbours are coupled.
    coupling : Coupling, optional
        The default is `SplitPropensity()` wherever it can join the levels.
    control_variates : bool
        Whether the ladder uses control variates when the call does not say.

    References
    ----------
    Lester (2017), chapters 3 to 5.

    Examples
    --------
    >>> import vecssa as vs
    >>> decay = vs.Model({"X": 1000}, [vs.Reaction("X ->", rate=1)])
    >>> ladder = vs.Multilevel([vs.TauLeap(0.5), vs.TauLeap(0.1), vs.Direct()])
    >>> round(float(vs.estimate(decay, "X", 1, method=ladder, atol=1, seed=1)["estimate"]), -1)
    370.0
    """

    levels: Sequence[Method]
    coupling: Coupling | None = None
    _: KW_ONLY
    control_variates: bool | Weights = False

    def __post_init__(self) -> None:
        levels = tuple(self.levels) if isinstance(self.levels, Iterable) else ()
        if not 0 < len(levels) <= MOST_LEVELS or not all(isinstance(level, Method) for level in levels):
            raise ModelError(
                f"levels must be a list of 1 to {MOST_LEVELS} methods, coarsest first, such as "
                f"[vs.TauLeap(0.1), vs.Direct()], not {shorten(self.levels)}."
            )
        if self.coupling is not None and not isinstance(self.coupling, Coupling):
            raise ModelError(
                f"coupling must be something like vs.SplitPropensity(), not {shorten(self.coupling)}."
            )
        for coarse, fine in pairwise(levels):
            if (coarse.exact and not fine.exact) or (refinement(coarse, fine) or 1) < 1:
                raise ModelError(f"levels must run from coarsest to finest, but {fine!r} follows {coarse!r}.")
        self._set(levels=levels)

    def __repr__(self) -> str:
        coupling = f", coupling={self.coupling!r}" if self.coupling else ""
        controls = f", control_variates={self.control_variates!r}" if self.control_variates else ""
        return f"Multilevel({list(self.levels)!r}{coupling}{controls})"

    @classmethod
    def geometric(
        cls,
        tau0: float,
        refinement: float,
        corrections: int,
        exact: bool = True,
        *,
        coupling: Coupling | None = None,
    ) -> Multilevel:
        """Steps of ``tau0 / refinement**l`` for l from 0 to `corrections`, and then `Direct()` if `exact`."""
        if finite_number(refinement, "refinement") <= 1:
            raise ModelError(f"refinement must be more than 1, not {refinement:g}. It is usually 2 to 4.")
        if (count := whole_number(corrections, "corrections")) >= MOST_LEVELS - 1:
            raise ModelError(f"corrections must be under {MOST_LEVELS - 1}, not {count}.")
        leaps: list[Method] = [TauLeap(tau0).refined(refinement**level) for level in range(count + 1)]
        return cls([*leaps, Direct()] if exact else leaps, coupling)

    def checked(self, network: Network) -> Multilevel:
        """The ladder with its coupling chosen, if it can run the network."""
        self.levels[0].check(network)
        if len(self.levels) == 1:
            return self
        coupling = self.coupling or default_coupling(self.levels, network)
        for coarse, fine in pairwise(self.levels):
            coupling.check(coarse, fine, network)
        return replace(self, coupling=coupling)

    def text(self) -> str:
        """The shortest text that reads back as this plan."""
        return repr(self.levels[0] if self == Multilevel(self.levels[:1]) else self)


def refinement(coarse: Method, fine: Method) -> float | None:
    """How many times finer `fine` steps, if both are one kind of method with one step size."""
    if type(coarse) is not type(fine) or not astuple(coarse):
        return None
    (first, *rest), (second, *others) = astuple(coarse), astuple(fine)
    return (
        first / second if rest == others and coarse.whole_counts and isinstance(first, int | float) else None
    )
