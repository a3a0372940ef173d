"""Priors, seen as a standard normal: each value is the prior's quantile at a normal score.

In scores, every prior has the same density and no edges, whether it is bounded, skewed or discrete.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from vecssa.errors import LARGEST_COUNT, ModelError, SimulationError, shorten
from vecssa.inference.experiment import Points
from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.model.expression import Expression, Symbol, call, evaluate, names_in, parts_of


@dataclass(frozen=True)
class Prior:
    """The prior of one parameter or initial count, as its quantile functions."""

    lower_quantile: Callable[[Floats], Floats]
    upper_quantile: Callable[[Floats], Floats]
    support: tuple[float, float]
    text: str

    @classmethod
    def read(cls, given: Any, name: str, is_count: bool, noun: str = "prior") -> Prior:
        what = f"The {noun} of {name}"
        if callable(given) and _needs_arguments(given):
            raise ModelError(f"{what} is not frozen. Give its arguments, as in stats.uniform(0, 2).")
        pair = ("ppf", "isf") if hasattr(given, "ppf") else ("icdf", "iccdf")
        if isinstance(given, type) or not all(hasattr(given, method) for method in (*pair, "support")):
            raise ModelError(
                f"{what} must be a frozen scipy.stats distribution of one number, such as "
                f"stats.loguniform(0.1, 10), not {shorten(given)}. To fix a value, use parameters= or initial=."
            )
        lower, upper = (getattr(given, method) for method in pair)
        with np.errstate(all="ignore"):
            if np.ndim(lower(0.5)):
                raise ModelError(f"{what} has arrays as arguments. Give each name a distribution of its own.")
            some = np.asarray(lower(np.array([0.01, 0.137, 0.5, 0.731, 0.99])), np.float64)
        if not np.isfinite(some).all():
            raise ModelError(
                f"{what}, {_describe(given)}, has invalid arguments: its quantiles are undefined."
            )
        if is_count and (some != np.rint(some)).any():
            raise ModelError(
                f"{what} is for an initial count, so it must give whole numbers. Use a discrete distribution, "
                "such as stats.randint(1, 100) or stats.poisson(50)."
            )
        low, high = given.support()
        return cls(lower, upper, (float(low), float(high)), _describe(given))

    def at(self, scores: Floats) -> Floats:
        """The values at these normal scores."""
        from scipy.special import ndtr

        tails = ndtr(-np.abs(scores))
        values = np.empty(scores.shape)
        # Far up, a probability rounds to 1, so the quantile is found from the other end.
        far_up = scores > 5
        values[~far_up] = self.lower_quantile(np.where(scores > 0, 1 - tails, tails)[~far_up])
        if far_up.any():
            values[far_up] = self.upper_quantile(tails[far_up])
        return np.clip(values, *self.support)


def _needs_arguments(given: object) -> bool:
    """Whether this is a family of SciPy's. A histogram, a table or the user's own subclass may have no arguments."""
    from scipy import stats

    if not isinstance(given, stats.rv_continuous | stats.rv_discrete):
        return False
    return bool(given.numargs) or type(given) is type(getattr(stats, given.name, None))


def _describe(given: Any) -> str:
    if not hasattr(given, "dist"):
        return type(given).__name__ if hasattr(given, "ppf") else str(given)
    name = given.dist.name if given.dist.name != "Distribution" else type(given.dist).__name__
    arguments = [*map(str, given.args), *(f"{key}={value}" for key, value in given.kwds.items())]
    return f"{name}({', '.join(arguments)})"


class Priors:
    """Turns scores (name, lane) into values, and tells which of them the model cannot run.

    The ensemble must have a row for each name.
    """

    def __init__(self, priors: Mapping[str, Prior], ensemble: Ensemble) -> None:
        self.by_name, self.ensemble = dict(priors), ensemble
        network = ensemble.network
        self._rows = [network.row_of[name] for name in priors]
        self.is_count = [row < network.counted for row in self._rows]
        self._signed = self._coefficients()
        ranges: dict[str, tuple[float, float]] = {}
        for (name, prior), is_count in zip(priors.items(), self.is_count, strict=True):
            low, high = prior.support
            ranges |= (
                {} if is_count else {name: (max(low, 0.0) if Symbol(name) in self._signed else low, high)}
            )
        self.ensemble = ensemble.widened(ranges)

    def _coefficients(self) -> list[Expression]:
        """Each delay, and each propensity's factor of inferred parameters: these must not be negative."""
        network = self.ensemble.network
        defaults = dict(zip(network.names, self.ensemble.base, strict=True))
        inferred = {name for name, is_count in zip(self.by_name, self.is_count, strict=True) if not is_count}
        found = []
        for channel in network.kinetics.channels:
            factors = [f for f in parts_of(channel.propensity, "mul") if set() < names_in(f) <= inferred]
            found += [call("mul", *factors), channel.delay]
        # One that is negative in the model itself must be meant to meet another negative factor.
        return [
            f for f in dict.fromkeys(found) if set() < names_in(f) <= inferred and evaluate(f, defaults) >= 0
        ]

    def values(self, scores: Floats) -> Floats:
        return np.stack([prior.at(row) for prior, row in zip(self.by_name.values(), scores, strict=True)])

    def points(self, values: Floats) -> Points:
        return Points(np.zeros(values.shape[1], np.intp), dict(zip(self._rows, values, strict=True)))

    def valid(self, values: Floats) -> Mask:
        """Which lanes have valid counts, rates and delays."""
        network = self.ensemble.network
        state = self.ensemble.start(np.zeros(values.shape[1], np.intp))
        state[self._rows] = values
        counts = values[self.is_count]
        valid = np.vstack([np.isfinite(values), counts >= 0, counts <= LARGEST_COUNT]).min(axis=0)
        known = dict(zip(self.by_name, values, strict=True))
        with np.errstate(all="ignore"):
            signed = [evaluate(formula, known) for formula in self._signed]
            if not network.has_stops:  # else events at time 0 may come first
                signed += list(network.rates(state, np.zeros(values.shape[1])))
            for amounts in signed:
                valid &= (amounts >= 0) & (amounts < np.inf)
        return valid

    @contextmanager
    def blamed(self) -> Iterator[None]:
        """Within this, a path that cannot go on is said to come from the priors."""
        try:
            yield
        except SimulationError as error:
            raise SimulationError(
                f"A path with parameters drawn from the priors could not go on. {error} Or narrow the priors of "
                f"{', '.join(self.by_name)} to values that the model can run."
            ) from error
