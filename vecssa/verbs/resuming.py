"""Checking that an earlier result answers the same question, so that its paths can be kept."""

from __future__ import annotations

import dataclasses
import hashlib
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, shorten
from vecssa.estimators.functions import FunctionProbe
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.statistics import Statistic, View
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.model.expression import Call, Number, Symbol, substitute
from vecssa.model.history import now_and_before
from vecssa.model.parts import ModelParts
from vecssa.model.syntax import NAME, parse
from vecssa.results.labels import FORMAT_VERSION
from vecssa.verbs.format_1 import doubt_about, format_1_digest
from vecssa.verbs.questions import Asked, read_ladder

UNKNOWN = "unknown"  # the fingerprint of a question whose function could not be tried
_ANOTHER = (
    "resume answers another question: its model, statistic, times, parameters or initial values differ "
    "from this call's. Repeat the earlier call with only the accuracy changed, or leave resume out."
)
# The attributes of a model that are labels, or that its kinetics and starting state stand for.
_ACCOUNTED_FOR = {
    *("name", "units", "notes", "species", "parameters", "volume", "reactions", "events", "observables"),
    *("channels", "rules", "definitions", "flows", "flow_laws"),
}


def fingerprint(asked: Asked) -> str:
    """A digest of everything that the law of a question's samples depends on, whatever its labels.

    It follows every field of a channel, a rule or a statistic. A function counts by its values in fixed states.
    """
    digest = hashlib.sha256()
    for side in asked.sides:
        ensemble, network = side.own, side.own.network
        kinetics, model = network.kinetics, getattr(ensemble.model, "model", ensemble.model)
        functions = [
            FunctionProbe(View(ensemble, ensemble), asked.call.times.reshape(-1).clip(max=1e9), part)
            for part in asked.parts
            if callable(part)
        ]
        tried = [probe.trial_values() for probe in functions]
        if any(values is None for values in tried):
            return UNKNOWN
        rows = [
            network.row_of[name] for name in (*network.species, *kinetics.ranges) if name in network.row_of
        ]
        parts = [
            [
                kinetics.species,
                kinetics.channels,
                kinetics.rules,
                network.topology,
                *kinetics.flow_laws.items(),
            ],
            {name: getattr(model, name) for name in ModelParts.__annotations__ if name not in _ACCOUNTED_FOR},
            [
                ensemble.base[rows],
                {network.names[row]: values for row, values in {**ensemble.varied, **ensemble.drawn}.items()},
            ],
            [
                list(ensemble.sweep.values()),
                asked.call.times.reshape(-1),
                network.origin,
                ensemble.additions.carried,
            ],
            [[_structure(statistic, ensemble) for statistic in asked.everything], asked.given is None, tried],
            len(asked.notes),
        ]
        for piece in _pieces(parts, kinetics.constants):
            digest.update(b"%d %b" % (len(piece), piece))
    return digest.hexdigest()[:16]


def _structure(part: object, ensemble: Ensemble) -> object:
    """A statistic with each formula in it read, and with its observables and parameters written out."""
    if isinstance(part, Statistic) and dataclasses.is_dataclass(part):
        return type(part).__name__, [
            _structure(getattr(part, f.name), ensemble) for f in dataclasses.fields(part)
        ]
    if isinstance(part, Mapping):
        return {key: _structure(value, ensemble) for key, value in part.items()}
    if isinstance(part, str):
        with suppress(ModelError):
            node = parse(part, statistic=True)
            meaning = now_and_before(lambda each: substitute(each, ensemble.model.definitions), node)
            return node, ensemble.bind(meaning)
    return "function" if callable(part) else part


def _pieces(value: Any, constants: Mapping[str, object]) -> Iterator[bytes]:
    """A value, spelled out. Any name of a parameter brings that parameter's value with it."""
    if isinstance(value, Call):
        value = [str(value.function).encode(), value.arguments]
    if isinstance(value, Number | Symbol):
        value = value.value if isinstance(value, Number) else value.name
    if isinstance(value, bytes | None):
        yield value or b""
    elif isinstance(value, str):
        yield value.encode(errors="replace")
        for name in re.findall(NAME, value):
            yield from _pieces(constants[name], {}) if name in constants else ()
    elif isinstance(value, int | float | np.number | np.ndarray):
        # Whole numbers count in full, and the rest to a precision at which machines agree.
        array = np.nan_to_num(np.asarray(value, np.float64), nan=-1.2345e307, posinf=1e307, neginf=-1e307)
        fraction, exponent = np.frexp(array)
        rounded = np.where(
            array == np.rint(array), array, np.ldexp(np.rint(fraction * 2.0**36), exponent - 36)
        )
        yield repr(array.shape).encode() + (rounded + 0.0).astype("<f8").tobytes()
    elif dataclasses.is_dataclass(value):
        yield from _pieces(
            [getattr(value, f.name) for f in dataclasses.fields(value) if f.compare], constants
        )
    elif isinstance(value, Mapping):
        yield from _pieces(sorted(value.items(), key=lambda item: str(item[0])), constants)
    elif isinstance(value, list | tuple):
        yield b"[%d" % len(value)
        for item in value:
            yield from _pieces(item, constants)
    else:
        yield from _pieces(
            [type(value).__name__.encode(), getattr(value, "__dict__", repr(value))], constants
        )


def is_solved(resume: object, asked: Asked) -> bool:
    """Whether this is an answer to the question from the master equation."""
    attrs = resume.attrs if isinstance(resume, xr.Dataset) else {}
    if attrs.get("verb") != "estimate" or not str(attrs.get("method")).startswith("MasterEquation"):
        return False
    if attrs["question"] != fingerprint(asked):
        raise ModelError(_ANOTHER)
    return True


def read_resume(resume: object, asked: Asked) -> tuple[Asked, Multilevel]:
    """What is asked in the form in which the earlier result asked it, and that result's ladder."""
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
    ladder, stored = read_ladder(resume.attrs["method"]), resume.attrs["question"]
    if stored == UNKNOWN:
        raise ModelError(
            "resume cannot be checked against this question, as its statistic is a function that fails on some "
            "counts. Write it as a formula, let it take any counts, or leave resume out."
        )
    rows, cells, _ = asked.layout()
    if resume["estimate"].size == np.prod([*rows.values(), *cells.values()]):
        plain = replace(asked, stops_early=False, noted="resume_levels" in resume)
        for form in (asked, plain) if plain.noted or not asked.notes else (plain,):
            if stored == fingerprint(form):
                return form, ladder
        if resume.attrs["format_version"] == 1 and stored == format_1_digest(plain):
            if doubt := doubt_about(plain, ladder):
                raise ModelError(doubt.format(fingerprint(plain)))
            return plain, ladder
    raise ModelError(_ANOTHER)
