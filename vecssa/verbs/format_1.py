"""Resuming a result of format 1, which knew its question only by the values of its formulas at 150 points."""

from __future__ import annotations

import hashlib

import numpy as np

from vecssa.estimators.between_paths import Variance
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.path_statistics import FirstPassage
from vecssa.estimators.statistics import Statistic, TimeAverage, parts_of_statistic
from vecssa.kernels.arrays import Floats
from vecssa.model.curve import Curve
from vecssa.model.expression import COMPARISONS, TIME, Call, Expression, draws_in, evaluate, names_in, walk
from vecssa.model.model import formulas_of
from vecssa.model.syntax import CONSTANTS, parse
from vecssa.verbs.questions import Asked

_JUMPS = {*COMPARISONS, "floor", "ceil", "sign", "mod"}


def format_1_digest(asked: Asked) -> str | None:
    """None for a question that format 1 could not ask."""
    call, kinds = asked.call, (TimeAverage, Variance, FirstPassage)
    is_new = any(isinstance(part, Statistic) and not isinstance(part, kinds) for part in asked.parts)
    if is_new or asked.given is not None or asked.baseline or call.endless or call.until or call.start.time:
        return None
    question, ensemble = asked.question(), asked.ensemble
    network, model = ensemble.network, ensemble.model
    channels, rules = network.kinetics.channels, network.kinetics.rules
    formulas = formulas_of(channels, rules)
    if draws_in(*formulas) or network.kinetics.flows:
        return None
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
        [[target for target, _ in rule.assignments] for rule in rules],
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
    return " ".join(f"{value + 0.0:.7g}" for value in np.ravel(values))


def doubt_about(asked: Asked, ladder: Multilevel) -> str | None:
    """Why a result with this question's digest may yet have another law. The text takes its new fingerprint."""
    kinetics, model = asked.ensemble.network.kinetics, asked.call.model
    begin = "resume was made by an earlier release, "
    if kinetics.watches_state and not all(level.exact for level in ladder.levels):
        return (
            begin
            + "whose leaps ran an event only where they landed, and so had another law. Leave resume out."
        )
    if any(_has_changed(rule.trigger) for rule in kinetics.rules):
        return begin + "which could miss or delay an event with such a condition on time. Leave resume out."
    by_text = [part for s in asked.statistics if isinstance(s, Variance | FirstPassage) for part in _texts(s)]
    unseen = names_in(*map(parse, by_text)) - {*model.species, *CONSTANTS, "time"}
    jumping = [channel.propensity for channel in kinetics.channels]
    jumping += [asked.ensemble.output(name) for name in sorted(_named(asked) & model.observables.keys())]
    thresholds = any(
        _jumps(parse(p)) and names_in(parse(p)) - {*model.species} for p in asked.parts if isinstance(p, str)
    )
    unrecorded = {
        "a function": any(callable(part) for part in asked.parts),
        "events": bool(kinetics.rules),
        "the parameters and observables in a Variance or FirstPassage": bool(unseen),
        "thresholds": thresholds or any(map(_jumps, jumping)),
    }
    for what in (what for what, is_used in unrecorded.items() if is_used):
        return (
            f"{begin}which did not record {what} in full, so it may answer another question. Leave resume out or, if "
            "you are sure that nothing has changed, set resume.attrs['question'] = '{}'."
        )
    return None


def _texts(statistic: Statistic) -> list[str]:
    return [part for part in parts_of_statistic(statistic) if isinstance(part, str)]


def _named(asked: Asked) -> set[str]:
    return names_in(*(parse(part) for part in asked.parts if isinstance(part, str)))


def _jumps(node: Expression) -> bool:
    return any(
        isinstance(p, Call) and (p.function in _JUMPS or isinstance(p.function, Curve)) for p in walk(node)
    )


def _has_changed(trigger: Expression) -> bool:
    """Whether it reads time in any way but `time >= ...`, the one that meant then what it does now."""
    tests = [
        p
        for p in walk(trigger)
        if isinstance(p, Call) and p.function in COMPARISONS and "time" in names_in(p)
    ]
    return any(test.function != "ge" or test.arguments[0] != TIME for test in tests)
