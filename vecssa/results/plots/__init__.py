"""The natural picture of each kind of result."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import xarray as xr

from vecssa.errors import ModelError
from vecssa.results.plots.distributions import draw_distribution
from vecssa.results.plots.estimates import draw_estimate, draw_sensitivity
from vecssa.results.plots.fits import draw_likelihood, draw_posterior, draw_predictive
from vecssa.results.plots.levels import draw_levels
from vecssa.results.plots.paths import draw_paths
from vecssa.results.plots.studies import draw_study
from vecssa.results.reading import read_result


def plot(
    result: xr.Dataset, *, species: str | Iterable[str] | None = None, kind: str | None = None, ax: Any = None
) -> Any:
    """Draw a result of any verb: paths, a map, an estimate, sensitivities, a distribution or a fit.

    Parameters
    ----------
    result : xarray.Dataset
        Whole, or cut down with `sel` and `isel`.
    species : str or list of str, optional
        Which species of simulated paths to draw. The default is the first ten.
    kind : str, optional
        For a posterior, ``"predictive"`` draws the data over what it predicts, and `species` may then choose
        among their columns. The default is ``"corner"``.
    ax : matplotlib Axes, or an array of them, optional
        Where to draw: one for each panel. The default is a new figure.

    Returns
    -------
    matplotlib Axes
        Or an array of them, if the picture has several panels.

    Examples
    --------
    >>> import vecssa as vs
    >>> paths = vs.simulate(vs.examples.michaelis_menten(), range(50), paths=20, seed=1)
    >>> vs.plot(paths, species="P").get_ylabel()
    'P'
    """
    verb, result = read_result(result)
    if kind is not None and (verb != "infer" or kind not in ("corner", "predictive")):
        raise ModelError("kind= is for a result of vs.infer, and is 'corner' or 'predictive'.")
    if kind == "predictive":
        return draw_predictive(result, species, ax)
    if verb == "likelihood":
        return draw_likelihood(result, ax)
    if verb in ("simulate", "couple"):
        return draw_paths(result, species, ax)
    if species is not None:
        raise ModelError(f"species= is for simulated paths. Choose from a result of vs.{verb} with .sel().")
    draw = {"sensitivity": draw_sensitivity, "distribution": draw_distribution, "infer": draw_posterior}
    draw |= {"study": draw_study}
    return draw.get(verb, draw_estimate)(result, ax)


def plot_levels(result: xr.Dataset, *, ax: Any = None) -> Any:
    """Draw the mean, variance, kurtosis and cost of each level, to show whether a ladder is doing its job.

    For a posterior, it draws each level's tolerance, acceptance, paths and cost. `ax` takes four Axes, and an
    array of four is returned.

    Examples
    --------
    >>> import vecssa as vs
    >>> ladder = vs.Multilevel.geometric(1, 2, 2)
    >>> vs.plot_levels(vs.estimate(vs.examples.michaelis_menten(), "P", 20, method=ladder, paths=99)).shape
    (4,)
    """
    verb, result = read_result(result)
    if "level_paths" not in result or "level" not in result.dims:
        raise ModelError(f"This result of vs.{verb} has no figures by level. Use vs.plot for it.")
    return draw_levels(result, verb, ax)
