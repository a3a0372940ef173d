"""What vecssa raises and warns with, and the checks that many arguments share."""

from __future__ import annotations

import difflib
import importlib
import math
import numbers
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import date
from functools import wraps
from inspect import currentframe
from types import FrameType, ModuleType
from typing import ParamSpec, TypeVar

import numpy as np
from numpy.typing import NDArray

LARGEST_COUNT = 2**53  # float64 holds every whole number up to here

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


class ModelError(ValueError):
    """The model, or an argument of a call, is at fault.

    Examples
    --------
    >>> import vecssa as vs
    >>> vs.TauLeap(-1)  # doctest: +IGNORE_EXCEPTION_DETAIL
    Traceback (most recent call last):
    vecssa.errors.ModelError: The step tau must be positive.
    """


class SimulationError(RuntimeError):
    """A run reached a state from which it cannot go on.

    Examples
    --------
    >>> import vecssa as vs
    >>> explosive = vs.Model({"X": 9}, [vs.Reaction("2 X -> 3 X", rate=1)])
    >>> try:
    ...     vs.simulate(explosive, 9, method=vs.TauLeap(0.1), paths=1)
    ... except vs.SimulationError as error:
    ...     print("2 X -> 3 X" in str(error))
    True
    """


class VecssaWarning(UserWarning):
    """A result came back, but there is reason to doubt it.

    Examples
    --------
    >>> import vecssa as vs
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=vs.VecssaWarning):
    ...     paths = vs.simulate(vs.examples.michaelis_menten(), 50, method=vs.TauLeap(25), paths=10)
    """


@dataclass
class _Scope:
    """The warnings of one call by topic. Those that are `held` are left for the calling process to give."""

    given: dict[str, str] = field(default_factory=dict)
    held: bool = False
    interrupted: bool = False


_scope: ContextVar[_Scope | None] = ContextVar("warning scope", default=None)


def warn(message: str, topic: str | None = None) -> None:
    """Give a `VecssaWarning` that points at the user's own line.

    A call gives each message once. Of messages that differ but share a `topic`, it gives the first.
    """
    scope = _scope.get() or _Scope()
    if (topic := topic or message) in scope.given:
        return
    scope.given[topic] = message
    if not scope.held:
        warnings.warn(message, VecssaWarning, stacklevel=users_frame()[1])


def users_frame() -> tuple[FrameType | None, int]:
    """The innermost frame outside vecssa, and how many frames up it is."""
    package = os.path.dirname(__file__) + os.sep
    frame, level = currentframe(), 0
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    return frame, level


@contextmanager
def warning_scope(hold: bool = False) -> Iterator[dict[str, str]]:
    """Give each warning once within this block, or `hold` them all back. Yields them by topic."""
    scope = _Scope(held=True) if hold else _scope.get() or _Scope()
    token = _scope.set(scope)
    try:
        yield scope.given
    finally:
        _scope.reset(token)


def note_interrupt() -> None:
    """Record that the call in progress has caught a Ctrl-C, which `warns_once` then makes sure to mention."""
    (_scope.get() or _Scope()).interrupted = True


def warns_once(verb: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """Make a public function give each of its warnings once in a call."""

    @wraps(verb)
    def call(*arguments: _Arguments.args, **keywords: _Arguments.kwargs) -> _Result:
        with warning_scope() as given:
            result = verb(*arguments, **keywords)
            if (_scope.get() or _Scope()).interrupted and not any(
                "Ctrl-C" in text for text in given.values()
            ):
                warn("Ctrl-C came when this call was all but finished, so it returns its result.")
            return result

    return call


def shorten(value: object, limit: int = 80) -> str:
    """A value's repr, cut to fit in a message."""
    try:
        text = repr(value)
    except ValueError:  # Python refuses to print a huge integer
        return "a huge number"
    return text if len(text) <= limit else text[: limit - 3] + "..."


def suggest(name: object, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or else lists some."""
    choices = list(known)
    by_lowercase = {choice.lower(): choice for choice in choices}
    near = difflib.get_close_matches(str(name)[:100].lower(), by_lowercase, n=1)
    if near:
        return f"Did you mean {by_lowercase[near[0]]!r}?"
    if not choices:
        return "There are none to choose from."
    return f"Choose from {', '.join(choices[:12])}{', ...' if len(choices) > 12 else ''}."


def finite_number(value: object, what: str) -> float:
    """`value` as a float, refusing text, NaN and infinity."""
    if getattr(value, "shape", None) == () and not np.ma.is_masked(value):
        value = value.item()  # type: ignore[attr-defined]
    try:
        if isinstance(value, numbers.Real) and math.isfinite(value):
            return float(value)
    except OverflowError:
        pass
    raise ModelError(f"{what} must be a finite number, not {shorten(value)}.")


def finite_array(values: object, what: str) -> NDArray[np.float64]:
    """`values` as an array of floats, refusing text, dates, masked entries, NaN and infinity."""
    if np.ma.is_masked(values):
        raise ModelError(
            f"{what} has masked entries, which have no value. Drop them, say with .compressed()."
        )
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "biufO" or values is None:
            raise TypeError
        array = array.astype(np.float64)
    except (TypeError, ValueError, OverflowError):
        is_dated = isinstance(values, date) or getattr(getattr(values, "dtype", None), "kind", "") == "M"
        cure = " Dates are for forecasts from a fit to dated rows. Give the days since the start." * is_dated
        raise ModelError(
            f"{what} must be a number or a list of numbers, not {shorten(values)}.{cure}"
        ) from None
    if not array.size:
        raise ModelError(f"{what} is empty. Give at least one value.")
    if not np.isfinite(array).all():
        raise ModelError(f"{what} must be finite, but holds {array[~np.isfinite(array)].flat[0]}.")
    return array


def flag(value: object, what: str) -> bool:
    """`value` as a bool, refusing text such as "False", which Python takes as true."""
    if isinstance(value, numbers.Integral | np.bool_ | None) and value in (0, 1, None):
        return bool(value)
    raise ModelError(f"{what} must be True or False, not {shorten(value)}.")


def positive_number(value: object, what: str) -> float:
    """`value` as a float above zero."""
    number = finite_number(value, what)
    if number <= 0:
        raise ModelError(f"{what} must be positive, not {number:g}.")
    return number


def whole_number(value: object, what: str, least: int = 0) -> int:
    """`value` as an int from `least` to 2^53, forgiving floating-point noise such as `0.29 * 100`."""
    number = finite_number(value, what)
    nearest = int(value) if isinstance(value, numbers.Integral) else round(number)
    if not math.isclose(number, nearest, rel_tol=1e-14, abs_tol=1e-9 * (nearest != 0)) or nearest < least:
        raise ModelError(f"{what} must be a whole number, {least} or more, not {number!r}.")
    if nearest > LARGEST_COUNT:
        raise ModelError(f"{what} is {number:g}, past the limit of 2^53. Scale the model down.")
    return nearest


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs the package {module!r}. Install it with `pip install 'vecssa[{extra}]'`, "
            f"or `pip install '.[{extra}]'` in a checkout."
        ) from error
