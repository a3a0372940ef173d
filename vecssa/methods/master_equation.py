"""Solving for the law itself, with no paths."""

from __future__ import annotations

from dataclasses import dataclass

from vecssa.errors import ModelError, finite_number
from vecssa.methods.base import Choice

FINEST = 1e-250  # the least probability that is ever allowed to be left out


@dataclass(frozen=True, repr=False)
class MasterEquation(Choice):
    """Solve the chemical master equation, on a set of states that grows until it holds the law.

    It runs no paths, so six digits or a probability of 1e-20 cost little more than a rough answer. The cost is that
    of the states, so it suits a few species with modest counts. `half_width` is its error bound.

    Parameters
    ----------
    tolerance : float
        The most probability that may be left out. Less is, where the accuracy or a tiny answer needs that.

    References
    ----------
    Munsky and Khammash (2006), J. Chem. Phys. 124, 044104.

    Examples
    --------
    >>> import vecssa as vs
    >>> vs.MasterEquation(1e-12)
    MasterEquation(tolerance=1e-12)
    """

    tolerance: float = 1e-8

    def __post_init__(self) -> None:
        self._set(tolerance=finite_number(self.tolerance, "tolerance"))
        if not FINEST <= self.tolerance <= 0.01:
            raise ModelError(
                f"tolerance is a probability from {FINEST:g} to 0.01, such as 1e-8, not {self.tolerance:g}."
            )
