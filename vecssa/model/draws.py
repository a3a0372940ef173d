"""The kinds of random draw that a formula can make. Each has its checks, quantiles, mean and density here."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from types import ModuleType
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from vecssa.model.quantiles import Floats, invert_binomial, invert_by_search, invert_poisson

Mask = NDArray[np.bool_]

_FINITE, _POSITIVE, _NOT_NEGATIVE = "finite", "above 0", "0 or more"
_CHANCE, _COUNT = "from 0 to 1", "a whole number, 0 or more"
_TESTS: dict[str, Callable[[Floats], Mask]] = {
    _FINITE: np.isfinite,
    _POSITIVE: lambda x: (x > 0) & (x < np.inf),
    _NOT_NEGATIVE: lambda x: (x >= 0) & (x < np.inf),
    _CHANCE: lambda x: (x >= 0) & (x <= 1),
    _COUNT: lambda x: _is_count(x),
}
_FARTHEST, _SCORES = 8.5, 1 << 14
_TABLED = 4096  # counts, up to which a law that is the same in every lane is inverted by a table


def _special() -> ModuleType:
    from scipy import special

    return special


def _is_count(values: Floats) -> Mask:
    return (values >= 0) & (values < np.inf) & (values == np.floor(values))


class Draw(ABC):
    """A family of laws. Its methods broadcast, and give NaN where an argument is not allowed."""

    name: ClassVar[str]
    arguments: ClassVar[Mapping[str, str]]  # each with what it must be
    mean: ClassVar[str]  # a formula of the arguments
    support: ClassVar[tuple[float | str, float | str]] = 0.0, np.inf  # numbers, or arguments
    whole: ClassVar[bool] = False
    # The sum of `count` draws, as one draw. Only a leap needs it, so only counts have it.
    summed: ClassVar[str | None] = None

    def allows(self, *arguments: Floats) -> Mask:
        tests = (_TESTS[rule](value) for rule, value in zip(self.arguments.values(), arguments, strict=True))
        return reduce(np.logical_and, tests)

    def complaint(self, values: Mapping[str, float]) -> str | None:
        """What is wrong with these values of some of the arguments, if anything."""
        for name, value in values.items():
            if not _TESTS[rule := self.arguments[name]](np.asarray(value)):
                return (
                    f"{self.name}({', '.join(self.arguments)}) has {name} = {value:g}, which must be {rule}"
                )
        return None

    def quantile(self, uniform: ArrayLike, *arguments: ArrayLike) -> Floats:
        """The draw that each uniform in (0, 1) stands for. It rises with the uniform."""
        return self._where_allowed(self._quantile, uniform, arguments)

    def log_density(self, value: ArrayLike, *arguments: ArrayLike) -> Floats:
        """The log mass of a count, or the log density of a real value. A law without spread has a mass of 1."""
        return self._where_allowed(self._log_density, value, arguments)

    def _where_allowed(
        self, function: Callable[..., Floats], at: ArrayLike, given: tuple[ArrayLike, ...]
    ) -> Floats:
        arguments = [np.asarray(each, np.float64) for each in given]
        allowed, at = self.allows(*arguments), np.asarray(at, np.float64)
        with np.errstate(all="ignore"):
            if allowed.all():
                return function(at, *arguments)
            return np.where(allowed, function(at, *(np.where(allowed, a, 1.0) for a in arguments)), np.nan)

    @abstractmethod
    def _quantile(self, uniform: Floats, *arguments: Floats) -> Floats: ...

    @abstractmethod
    def _log_density(self, value: Floats, *arguments: Floats) -> Floats: ...


class CountDraw(Draw):
    """A law on 0, 1, 2, ..."""

    whole = True

    def _quantile(self, uniform: Floats, *arguments: Floats) -> Floats:
        if not any(each.ndim for each in arguments):
            table = _cumulative(self, *map(float, arguments))
            if table is not None and uniform.max(initial=0) < table[-1]:
                return np.asarray(table.searchsorted(uniform), np.float64)
        everything = np.broadcast_arrays(uniform, *arguments)
        return self._invert(*(each.ravel() for each in everything)).reshape(everything[0].shape)

    def _log_density(self, value: Floats, *arguments: Floats) -> Floats:
        is_count = _is_count(value)
        return np.where(is_count, self._log_mass(np.where(is_count, value, 0.0), *arguments), -np.inf)

    @abstractmethod
    def _invert(self, uniform: Floats, *arguments: Floats) -> Floats:
        """On flat arrays of one size."""

    @abstractmethod
    def _log_mass(self, count: Floats, *arguments: Floats) -> Floats: ...


@lru_cache(maxsize=256)
def _cumulative(draw: CountDraw, *arguments: float) -> Floats | None:
    most = draw._invert(*np.array([1 - 1e-10, *arguments])[:, None])[0]
    return np.exp(draw.log_density(np.arange(most + 1), *arguments)).cumsum() if most < _TABLED else None


def _log_choose(total: Floats, some: Floats) -> Floats:
    return -np.log1p(total) - _special().betaln(total - some + 1, some + 1)


class Binomial(CountDraw):
    name, mean, support, summed = "binomial", "n * p", (0.0, "n"), "binomial(count * n, p)"
    arguments: ClassVar = {"n": _COUNT, "p": _CHANCE}

    def _invert(self, uniform: Floats, *arguments: Floats) -> Floats:
        return invert_binomial(arguments[0], arguments[1], uniform)

    def _log_mass(self, count: Floats, *arguments: Floats) -> Floats:
        (n, p), special = arguments, _special()
        mass = _log_choose(n, count) + special.xlogy(count, p) + special.xlog1py(n - count, -p)
        return np.where(count <= n, mass, -np.inf)


class Poisson(CountDraw):
    name, mean, summed = "poisson", "mean", "poisson(count * mean)"
    arguments: ClassVar = {"mean": _NOT_NEGATIVE}

    def _invert(self, uniform: Floats, *arguments: Floats) -> Floats:
        return invert_poisson(arguments[0], uniform)

    def _log_mass(self, count: Floats, *arguments: Floats) -> Floats:
        return _special().xlogy(count, arguments[0]) - arguments[0] - _special().gammaln(count + 1)


class Geometric(CountDraw):
    name, mean, summed = "geometric", "mean", "negative_binomial(count * mean, count)"
    arguments: ClassVar = {"mean": _NOT_NEGATIVE}

    def _invert(self, uniform: Floats, *arguments: Floats) -> Floats:
        return np.floor(np.log1p(-uniform) / -np.log1p(1 / arguments[0]))

    _quantile = _invert  # quicker than a table

    def _log_mass(self, count: Floats, *arguments: Floats) -> Floats:
        return -_special().xlog1py(count, 1 / arguments[0]) - np.log1p(arguments[0])


class NegativeBinomial(CountDraw):
    """Its variance is `mean + mean^2 / size`."""

    name, mean, summed = "negative_binomial", "mean", "negative_binomial(count * mean, count * size)"
    arguments: ClassVar = {"mean": _NOT_NEGATIVE, "size": _POSITIVE}

    def _invert(self, uniform: Floats, *arguments: Floats) -> Floats:
        (mean, size), special = arguments, _special()
        odds, score = mean / size, special.ndtri(uniform)
        guess = mean + np.sqrt(mean * (1 + odds)) * score + (1 + 2 * odds) * (score * score - 1) / 6

        def reaches(counts: Floats, some: NDArray[np.intp]) -> Mask:
            return ~(special.betainc(size[some], counts + 1, 1 / (1 + odds[some])) < uniform[some])

        return invert_by_search(reaches, np.fmin(np.fmax(np.rint(guess), 0.0), 1e15))

    def _log_mass(self, count: Floats, *arguments: Floats) -> Floats:
        (mean, size), special = arguments, _special()
        ways = -np.log(size + count) - special.betaln(size, count + 1)
        return ways - size * np.log1p(mean / size) - special.xlog1py(count, size / mean)


def _or_point(density: Floats, spread: Floats, value: Floats, point: Floats | float) -> Floats:
    return np.where(spread > 0, density, np.where(value == point, 0.0, -np.inf))


class Normal(Draw):
    name, mean, support = "normal", "mean", (-np.inf, np.inf)
    arguments: ClassVar = {"mean": _FINITE, "sd": _NOT_NEGATIVE}

    def _quantile(self, uniform: Floats, *arguments: Floats) -> Floats:
        return arguments[0] + arguments[1] * _special().ndtri(uniform)

    def _log_density(self, value: Floats, *arguments: Floats) -> Floats:
        mean, sd = arguments
        return _or_point(-0.5 * ((value - mean) / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi)), sd, value, mean)


class LogNormal(Normal):
    name, mean, support = "lognormal", "exp(mu + sigma^2 / 2)", (0.0, np.inf)
    arguments: ClassVar = {"mu": _FINITE, "sigma": _NOT_NEGATIVE}

    def _quantile(self, uniform: Floats, *arguments: Floats) -> Floats:
        return np.exp(super()._quantile(uniform, *arguments))

    def _log_density(self, value: Floats, *arguments: Floats) -> Floats:
        density = super()._log_density(np.log(value), *arguments) - np.log(value) * (arguments[1] > 0)
        return np.where(value > 0, density, -np.inf)


class Uniform(Draw):
    name, mean, support = "uniform", "(low + high) / 2", ("low", "high")
    arguments: ClassVar = {"low": _FINITE, "high": _FINITE}

    def allows(self, *arguments: Floats) -> Mask:
        return super().allows(*arguments) & (arguments[0] <= arguments[1])

    def complaint(self, values: Mapping[str, float]) -> str | None:
        if values.get("low", -np.inf) > values.get("high", np.inf):
            return f"uniform(low, high) has low = {values['low']:g}, which is above high = {values['high']:g}"
        return super().complaint(values)

    def _quantile(self, uniform: Floats, *arguments: Floats) -> Floats:
        return arguments[0] + (arguments[1] - arguments[0]) * uniform

    def _log_density(self, value: Floats, *arguments: Floats) -> Floats:
        low, high = arguments
        density = np.where((low <= value) & (value <= high), -np.log(high - low), -np.inf)
        return _or_point(density, high - low, value, low)


class Exponential(Draw):
    name, mean = "exponential", "mean"
    arguments: ClassVar = {"mean": _NOT_NEGATIVE}

    def _quantile(self, uniform: Floats, *arguments: Floats) -> Floats:
        return -arguments[0] * np.log1p(-uniform)

    def _log_density(self, value: Floats, *arguments: Floats) -> Floats:
        (mean,) = arguments
        return _or_point(np.where(value >= 0, -value / mean - np.log(mean), -np.inf), mean, value, 0.0)


@lru_cache(maxsize=16)
def _gamma_table(shape: float) -> tuple[Floats, Floats]:
    """The log quantile at even normal scores, and its steps. Lines between them are good to one part in 10^6."""
    special, tails = _special(), _special().ndtr(np.linspace(-_FARTHEST, 0, _SCORES // 2 + 1))
    logs = np.log(np.append(special.gammaincinv(shape, tails), special.gammainccinv(shape, tails[-2::-1])))
    return logs, np.diff(logs)


class Gamma(Draw):
    name, mean = "gamma", "shape * scale"
    arguments: ClassVar = {"shape": _POSITIVE, "scale": _NOT_NEGATIVE}

    def _quantile(self, uniform: Floats, *arguments: Floats) -> Floats:
        (shape, scale), special = arguments, _special()
        if shape.ndim or shape < 0.5:
            return special.gammaincinv(shape, uniform) * scale
        logs, slopes = _gamma_table(float(shape))
        place = (special.ndtri(uniform) + _FARTHEST) * (_SCORES / (2 * _FARTHEST))
        cell = place.astype(np.intp).clip(0, _SCORES - 1)
        return np.exp(logs.take(cell) + (place - cell) * slopes.take(cell)) * scale

    def _log_density(self, value: Floats, *arguments: Floats) -> Floats:
        (shape, scale), special = arguments, _special()
        density = (
            special.xlogy(shape - 1, value / scale) - value / scale - special.gammaln(shape) - np.log(scale)
        )
        return _or_point(np.where(value >= 0, density, -np.inf), scale, value, 0.0)


DRAWS: Mapping[str, Draw] = {
    kind.name: kind()
    for kind in (
        Binomial,
        Poisson,
        Geometric,
        NegativeBinomial,
        Normal,
        LogNormal,
        Uniform,
        Exponential,
        Gamma,
    )
}
# The same as plain functions of a formula, whose first argument is the uniform.
QUANTILES: Mapping[str, Draw] = {f"{name} quantile": draw for name, draw in DRAWS.items()}
