"""Checking that an earlier result answers the same question, so that its paths can be kept."""

from __future__ import annotations

import hashlib

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, shorten
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.model.expression import evaluate, names_in
from vecssa.model.model import formulas_of
from vecssa.results.labels import FORMAT_VERSION


def fingerprint(question: Question) -> str:
    """A digest of the question: its formulas' values at fixed points, so that how they are stored is free."""
    ensemble, model = question.ensemble, question.ensemble.model
    network = ensemble.network
    formulas = formulas_of(network.kinetics.channels, network.kinetics.rules)
    formulas += [probe.formula for probe in question.probes if probe.formula is not None]
    names = sorted(names_in(*formulas))
    points = {
        name: np.floor(1.07 ** np.arange(150) * (1 + place / len(names))) - 1
        for place, name in enumerate(names)
    }
    points["time"] = np.linspace(0, network.end, 150)
    given = [*network.species, *(name for name in network.kinetics.ranges if name in network.row_of)]
    parts = [
        [(channel.reactants, channel.products) for channel in model.channels],
        [[target for target, _ in rule.assignments] for rule in network.kinetics.rules],
        [_digits(evaluate(formula, points)) for formula in formulas],
        [probe.text.replace(" ", "") for probe in question.probes],
        [
            (name, _digits(ensemble.varied.get(network.row_of[name], ensemble.base[network.row_of[name]])))
            for name in given
        ],
        _digits(question.times),
    ]
    if network.spatial:
        parts += [
            [repr(getattr(model, "grid", None))],
            [(name, _digits(values)) for name, values in sorted(network.topology.fields.items())],
        ]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def _digits(values: Floats) -> str:
    """Numbers to a precision at which machines agree."""
    return " ".join(f"{value + 0.0:.7g}" for value in np.ravel(values))


def check_resumable(resume: object, question: Question) -> xr.Dataset:
    if (
        not isinstance(resume, xr.Dataset)
        or resume.attrs.get("verb") != "estimate"
        or "level_min" not in resume
    ):
        raise ModelError(f"resume must be a whole result of vs.estimate, not {shorten(resume, 40)}.")
    if resume.attrs["format_version"] > FORMAT_VERSION:
        raise ModelError(
            f"resume was made by vecssa {resume.attrs['version']}, a later release. Upgrade vecssa."
        )
    if resume.attrs["question"] != fingerprint(question) or resume["estimate"].size != question.outputs:
        raise ModelError(
            "resume answers another question: its model, statistic, times, parameters or initial values differ "
            "from this call's. Repeat the earlier call with only the accuracy changed, or leave resume out."
        )
    return resume
