"""Statistics of the law of paths, which have no value on any one of them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np

from vecssa.errors import ModelError, finite_number, shorten
from vecssa.estimators.functions import probe_of
from vecssa.estimators.record import Record
from vecssa.estimators.statistics import Probe, Statistic, StatisticLike, View, check_formula, text_of
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.kernels.network.switches import rounding_of
from vecssa.model.expression import Expression
from vecssa.model.frozen import FrozenMapping
from vecssa.model.syntax import parse


def check_of_one_path(statistic: object, who: str) -> None:
    if not getattr(statistic, "of_one_path", True):
        raise ModelError(f"{who} takes a statistic of one path, such as 'X', not {shorten(statistic)}.")
    if not (isinstance(statistic, Statistic) or callable(statistic)):
        check_formula(statistic, who)


class BetweenPaths(Statistic):
    of_one_path: ClassVar[bool] = False


@dataclass(frozen=True)
class Variance(BetweenPaths):
    """The variance between paths of a formula, a function, or any other statistic of one path.

    A sample is a path's squared distance from the mean of its block, scaled so that it is unbiased.

    Examples
    --------
    >>> import vecssa as vs
    >>> births = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=4)])
    >>> round(float(vs.estimate(births, vs.Variance("X"), 1, atol=0.1, seed=1)["estimate"]))
    4
    """

    formula: StatisticLike

    def __post_init__(self) -> None:
        check_of_one_path(self.formula, "Variance")

    @property
    def text(self) -> str:
        return f"variance of {text_of(self.formula)}"

    def factors(self, view: View, times: Floats) -> tuple[Probe, Probe]:
        inner = probe_of(self.formula, view, times)
        return inner, inner

    def probe(self, view: View, times: Floats) -> Probe:
        return _CovarianceProbe(*self.factors(view, times), self.text)


@dataclass(frozen=True)
class Covariance(BetweenPaths):
    """The covariance between paths of two statistics of one path.

    Parameters
    ----------
    a, b : str, callable or statistic
    lag : float
        How long before `a` to read `b`.

    Examples
    --------
    >>> import vecssa as vs
    >>> births = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=4)])
    >>> round(float(vs.estimate(births, vs.Covariance("X", "X", lag=1), 3, atol=0.2, seed=1)["estimate"]))
    8
    """

    a: StatisticLike
    b: StatisticLike
    lag: float = 0

    def __post_init__(self) -> None:
        for part in (self.a, self.b):
            check_of_one_path(part, "Covariance")
        object.__setattr__(self, "lag", finite_number(self.lag, "lag"))
        if self.lag < 0:
            raise ModelError(f"lag must be 0 or more, not {self.lag:g}. Swap the two statistics.")

    @property
    def text(self) -> str:
        return f"covariance of {text_of(self.a)} and {text_of(self.b)}" + f" {self.lag:g} earlier" * bool(
            self.lag
        )

    def factors(self, view: View, times: Floats) -> tuple[Probe, Probe]:
        if self.lag and times[-1] == FOR_EVER:
            raise ModelError("A lag cannot be counted back from when a path stops. Give finite times.")
        if self.lag > times[0] + rounding_of(times[0], view.own.network.origin):
            raise ModelError(
                f"With lag={self.lag:g}, b would be read before the paths start. Leave out the earlier times."
            )
        return probe_of(self.a, view, times), probe_of(self.b, view, np.maximum(times - self.lag, 0.0))

    def probe(self, view: View, times: Floats) -> Probe:
        return _CovarianceProbe(*self.factors(view, times), self.text)


class _CovarianceProbe(Probe):
    fewest_paths = 16

    def __init__(self, a: Probe, b: Probe, text: str) -> None:
        super().__init__(a.view, a.times, text, a.wants if a is b else [*a.wants, *b.wants])
        self._a, self._b = a, b

    def formulas(self) -> tuple[Expression, ...]:
        return self._a.formulas() + self._b.formulas()

    def values(self, record: Record) -> Floats:
        def centred(probe: Probe) -> Floats:
            values = probe.values(record).reshape(self.times.size, -1, record.points)
            values = values - values[:, :1]  # so that a constant gives exactly zero
            return values - values.mean(axis=1, keepdims=True)

        first, paths = centred(self._a), record.lanes // record.points
        products = first * (first if self._a is self._b else centred(self._b)) * (paths / (paths - 1))
        return products.reshape(self.times.size, -1)

    def unit(self) -> float:
        return self._a.unit() * self._b.unit()

    def is_constant(self) -> bool:
        return self._a.is_constant() or self._b.is_constant()


class Composite(BetweenPaths):
    """An answer that is worked out from several means, so that no one probe gives it."""

    def probe(self, view: View, times: Floats) -> NoReturn:
        raise ModelError(f"{shorten(self)} is one number for all paths. Use vs.estimate.")


@dataclass(frozen=True)
class Quantile(Composite):
    """The least value that a share `q` of paths do not exceed, of any statistic of one path.

    Its interval holds every value at which the CDF may yet be `q`, so it suits counts too.

    Examples
    --------
    >>> import vecssa as vs
    >>> births = vs.Model({"X": 0}, [vs.Reaction("-> X", rate=10)])
    >>> float(vs.estimate(births, vs.Quantile("X", 0.9), 1, atol=0.5, seed=1)["estimate"])
    14.0
    """

    formula: StatisticLike
    q: float

    def __post_init__(self) -> None:
        check_of_one_path(self.formula, "Quantile")
        object.__setattr__(self, "q", finite_number(self.q, "The share q of a Quantile"))
        if not 0 < self.q < 1:
            raise ModelError(
                f"The share q of a Quantile must lie between 0 and 1, as 0.5 does, not {self.q:g}."
            )

    @property
    def text(self) -> str:
        return f"{100 * self.q:g}% quantile of {text_of(self.formula)}"


@dataclass(frozen=True, init=False, repr=False)
class Derived(Composite):
    """A formula of other statistics' answers, with an interval that allows for their being from the same paths.

    Parameters
    ----------
    formula : str
        In terms of the keywords, and of the model's parameters.
    **statistics
        What each name stands for. A statistic of one path stands for its mean.

    Examples
    --------
    >>> import vecssa as vs
    >>> births = vs.Model({"X": 0}, [vs.Reaction("-> 2 X", rate=4)])
    >>> fano = vs.Derived("v / m", v=vs.Variance("X"), m="X")
    >>> round(float(vs.estimate(births, fano, 1, atol=0.05, seed=1)["estimate"]))
    2
    """

    formula: str
    statistics: Mapping[str, StatisticLike]

    def __init__(self, formula: str, /, **statistics: StatisticLike) -> None:
        parse(formula, "The formula of Derived")
        if not statistics:
            raise ModelError("Say what the names in Derived stand for, as in Derived('a / b', a='X', b='Y').")
        for name, statistic in statistics.items():
            if not isinstance(statistic, Statistic) and not callable(statistic):
                check_formula(statistic, f"{name} in Derived")
        vars(self).update(formula=formula, statistics=FrozenMapping(statistics))

    def __repr__(self) -> str:
        return f"Derived({self.formula!r}, {', '.join(f'{n}={s!r}' for n, s in self.statistics.items())})"

    @property
    def text(self) -> str:
        return self.formula

    def parts(self) -> Sequence[object]:
        return list(self.statistics.values())


@dataclass(frozen=True)
class Joint(BetweenPaths):
    """Two statistics of one path, for `distribution` to give their joint law over ``bin_A`` and ``bin_B``.

    Examples
    --------
    >>> import vecssa as vs
    >>> model = vs.Model({"A": 3, "B": 0}, [vs.Reaction("A -> B", rate=1)])
    >>> vs.distribution(model, vs.Joint("A", "B"), 1, atol=0.02, seed=1)["probability"].dims
    ('bin_A', 'bin_B')
    """

    a: StatisticLike
    b: StatisticLike

    def __post_init__(self) -> None:
        for part in (self.a, self.b):
            check_of_one_path(part, "Joint")

    def probe(self, view: View, times: Floats) -> NoReturn:
        raise ModelError(
            "Joint is the one statistic of a call of vs.distribution. For two means use a list, and for how two "
            "statistics vary together, vs.Covariance."
        )
