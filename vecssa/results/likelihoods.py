"""Log-likelihoods over a sweep as a Dataset."""

from __future__ import annotations

import numpy as np
import xarray as xr

from vecssa.inference.experiment import Experiment
from vecssa.inference.likelihood.sweeps import PointAnswer, SweepLikelihood
from vecssa.results.labels import shared_coords

_LONG_NAMES = {
    "log_likelihood": "log-likelihood",
    "standard_error": "standard error",
    "half_width": "half-width of the interval, or bound on the error",
    "converged": "whether the accuracy was met",
    "particles": "particles in each filter",
    "filters": "independent filters",
    "hardest_row": "{} of the data that was fitted least",
}
OWN_NAMES = tuple(_LONG_NAMES)


def likelihood_dataset(sweep: SweepLikelihood, experiment: Experiment) -> xr.Dataset:
    sizes, data = experiment.ensemble.sweep, experiment.data
    columns = dict(zip(PointAnswer._fields, map(np.array, zip(*sweep.answers, strict=True)), strict=True))
    columns["hardest_row"] = data.places[columns["hardest_row"]]
    variables = {
        name: (
            tuple(sizes),
            columns[name].reshape(tuple(sizes.values())),
            {"long_name": text.format(data.noun)},
        )
        for name, text in _LONG_NAMES.items()
    }
    coords = shared_coords(experiment.ensemble, None)
    return xr.Dataset(variables, {name: each for name, each in coords.items() if "path" not in each[0]})
