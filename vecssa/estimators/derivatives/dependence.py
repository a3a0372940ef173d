"""What a model's formulas show about a parameter: whether an answer can depend on it, and through which rates."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from vecssa.kernels.network.additions import LOG_FACTOR
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.observe.scores import RateSlope
from vecssa.model.bounds import bounds
from vecssa.model.calculus import derivative
from vecssa.model.expression import LOGICAL, ONE, ZERO, Call, Expression, call, names_in, subtract, walk
from vecssa.model.model import formulas_of

_JUMPING = {*LOGICAL, "floor", "ceil", "sign", "mod"}


def log_derivative(law: Expression, name: str) -> Expression:
    """That of the logarithm of a law, in which factors that do not read `name` have cancelled."""
    if name not in names_in(law):
        return ZERO
    if isinstance(law, Call):
        first, last = law.arguments[0], law.arguments[-1]
        if law.function == "mul":
            return call("add", *(log_derivative(factor, name) for factor in law.arguments))
        if law.function == "div":
            return subtract(log_derivative(first, name), log_derivative(last, name))
        if law.function == "pow" and name not in names_in(last):
            return call("mul", last, log_derivative(first, name))
        if law.function == "exp":
            return derivative(first, name)
    return call("div", derivative(law, name), law)


def _switched_by(law: Expression) -> set[str]:
    """The names in which a law may jump."""
    calls = [part for part in walk(law) if isinstance(part, Call)]
    conditions = [part.arguments[0] for part in calls if part.function == "where"]
    return names_in(*conditions, *(part for part in calls if part.function in _JUMPING))


class Dependence:
    """The channels and events of an ensemble as they were written, before its parameters were folded in."""

    def __init__(self, ensemble: Ensemble) -> None:
        model, self._network = ensemble.model, ensemble.network
        self._channels = ensemble.additions.channels(model.channels)
        rules = ensemble.additions.rules(model.rules, self._network.origin)
        self._assigned = {target for rule in rules for target, _ in rule.assignments}
        self._sources, self._kinds = defaultdict[str, set[str]](set), defaultdict[str, list[int]](list)
        self._changed: list[set[str]] = []
        self._beyond_rates = self._assigned | names_in(*formulas_of([], rules))
        for kind, channel in enumerate(self._channels):
            law, *marks = formulas_of([channel], [])
            sides = set(channel.reactants), set(channel.products)
            touched = sides[0] ^ sides[1] if channel.delay == ZERO else sides[0] | sides[1]
            self._changed.append({name for name, _ in touched})
            read = names_in(law) | {LOG_FACTOR + channel.label}
            for name in self._changed[-1]:
                self._sources[name] |= read | names_in(*marks)
            for name in read:
                self._kinds[name].append(kind)
            self._beyond_rates |= names_in(*marks) | _switched_by(law)
        for name, law in ensemble.additions.flows(model.flow_laws).items():
            self._sources[name] |= names_in(law)
            self._assigned.add(name)
            self._beyond_rates |= names_in(law) | {name}
        for rule in rules:
            for target, value in rule.assignments:
                self._sources[target] |= names_in(rule.trigger, value)

    def names_of(self, rows: Iterable[int]) -> set[str]:
        """What the model calls these rows of the state."""
        network = self._network
        return {
            network.kinetics.names[row // network.voxels] if row < network.counted else network.names[row]
            for row in rows
        }

    def upstream(self, names: Iterable[str]) -> set[str]:
        """These, and every species, parameter and factor on a channel that can affect them."""
        found, waiting = set[str](), set(names)
        while waiting:
            found.add(name := waiting.pop())
            waiting |= self._sources.get(name, set()) - found
        return found

    def only_in_rates(self, name: str) -> bool:
        """Whether a parameter acts through propensities alone, and they do not jump as it changes."""
        return name not in self._beyond_rates

    def is_linear(self, name: str) -> bool:
        """Whether every propensity is linear in a parameter."""
        laws = [self._channels[kind].propensity for kind in self._kinds[name]]
        is_factor = name.startswith(LOG_FACTOR)
        return not is_factor and not any(name in names_in(derivative(law, name)) for law in laws)

    def rate_slopes(self, name: str, number: int, relevant: set[str]) -> list[RateSlope]:
        """Those of the channels that change a `relevant` name. The rest would only add noise."""
        bind, slopes = self._network.bind, []
        for kind in (kind for kind in self._kinds[name] if self._changed[kind] & relevant):
            law, is_factor = self._channels[kind].propensity, name.startswith(LOG_FACTOR)
            slope = bind(law if is_factor else derivative(law, name))
            log_slope = ONE if is_factor else bind(log_derivative(law, name))
            if slope != ZERO:
                slopes.append(RateSlope(number, kind, slope, log_slope, self._is_steady(log_slope)))
        return slopes

    def _is_steady(self, log_slope: Expression) -> bool:
        network, names = self._network, names_in(log_slope)
        ranges = network.kinetics.ranges
        if not names <= ranges.keys() - self._assigned - network.topology.fields.keys():
            return False
        return bool(np.isfinite(bounds(log_slope, ranges)).all())
