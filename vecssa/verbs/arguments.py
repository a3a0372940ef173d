"""Checks for the arguments that several verbs share."""

from __future__ import annotations

import ast
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, finite_array, flag, shorten
from vecssa.formats.dates import is_date, read_dates
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.switches import SAME_INSTANT
from vecssa.methods.base import Choice

Kind = TypeVar("Kind")


def in_days(times: ArrayLike, origin: str | None) -> ArrayLike:
    """Dates as the days since `origin`, if there is one. Anything else is left as it is."""
    cells = np.asarray(times) if origin else np.empty(0)
    if not cells.size or not all(map(is_date, cells.flat)):
        return times
    dates = read_dates(pd.Series(cells.ravel()), "times")
    for cell in cells.ravel()[dates.isna()]:
        raise ModelError(f"times has {shorten(str(cell))}, which is no date. Write dates as {origin}.")
    return ((dates - pd.Timestamp(origin)) / pd.Timedelta(days=1)).to_numpy(np.float64).reshape(cells.shape)


def read_times(times: ArrayLike, start: float = 0.0) -> Floats:
    """Output times as a 1-D array, or a 0-D one for a single number. The last may be infinite."""
    listed = np.asanyarray(times, object)
    if (
        listed.ndim < 2
        and listed.size
        and isinstance(last := listed.reshape(-1)[-1], float)
        and last == np.inf
    ):
        finite = read_times(listed[:-1], start) if listed.size > 1 else np.empty(0)
        return np.append(finite, np.inf).reshape(listed.shape)
    array = finite_array(times, "times")
    if array.ndim > 1:
        raise ModelError(f"times must be a number or a flat list, but has the shape {array.shape}.")
    if array.min() < start - SAME_INSTANT * abs(start):
        early = f"come before the start, {start:g}" if start else "be negative, as paths start at time 0"
        raise ModelError(f"times must not {early}, but holds {array.min():g}.")
    if array.ndim and (late := np.flatnonzero(np.diff(array) <= 0)).size:
        raise ModelError(
            f"times must be increasing, but {array[late[0] + 1]:g} comes after {array[late[0]]:g}. "
            "Sort them and drop repeats, say with np.unique."
        )
    return array


def read_controls(control_variates: object) -> bool | None:
    return None if control_variates is None else flag(control_variates, "control_variates")


def read_choice(given: object, kinds: type[Kind] | tuple[type, ...], what: str, example: str) -> Kind:
    """A method or coupling, given as itself or as the text that a result records for it."""
    choice = _rebuild(given, what, example) if isinstance(given, str) else given
    if isinstance(choice, kinds):
        return choice  # type: ignore[return-value]
    if isinstance(choice, type) and issubclass(choice, kinds):
        raise ModelError(f"{what} is the class {choice.__name__}. Call it, as in {example}.")
    raise ModelError(f"{what} must be something like {example}, not {shorten(given)}.")


def _rebuild(text: str, what: str, example: str) -> object:
    """Only our own classes and literals are read: the text is never run."""

    def build(node: ast.expr) -> Any:
        if isinstance(node, ast.List | ast.Tuple):
            return [build(item) for item in node.elts]
        if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
            keywords = {str(keyword.arg): build(keyword.value) for keyword in node.keywords}
            return Choice.by_name[node.func.id](*map(build, node.args), **keywords)
        return ast.literal_eval(node)

    try:
        return build(ast.parse(text.strip(), mode="eval").body)
    except ModelError:
        raise
    except (SyntaxError, KeyError, TypeError, ValueError, RecursionError, MemoryError):
        raise ModelError(f"{what} must be something like {example}, not the text {shorten(text)}.") from None
