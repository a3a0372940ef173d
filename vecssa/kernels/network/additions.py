"""What a question adds to a model: counts of firings, and rules that stop a path."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from vecssa.errors import ModelError, suggest
from vecssa.kernels.network.kinetics import RUNNING
from vecssa.model.event import Rule
from vecssa.model.expression import TIME, Expression, Symbol, call
from vecssa.model.history import FIRINGS
from vecssa.model.reaction import Channel
from vecssa.model.syntax import counter_name, write

STOPPED = Symbol("@stopped")  # the model's time at which `RUNNING` fell to 0
LOG_FACTOR = "@log factor "  # before a channel's label, it names the logarithm of a factor on its propensity
_LAST = -1e300  # a priority, so that the model's own events go first


def met(condition: Expression) -> Symbol:
    """The parameter that is 1 once one of `Additions.passages` has held."""
    return Symbol(f"@met {write(condition)}")


@dataclass(frozen=True)
class Additions:
    """`counters` are extra counts. A path stops when `until` holds, or once each of `passages` has held.

    `carried` numbers the model's events that were already tested at the start, by a run that this one carries on.
    `log_factors` are extra parameters, named as `LOG_FACTOR` says.
    """

    counters: tuple[str, ...] = ()
    until: Expression | None = None
    passages: tuple[Expression, ...] = ()
    carried: tuple[int, ...] = ()
    log_factors: tuple[str, ...] = ()

    @property
    def stops(self) -> bool:
        return self.until is not None or bool(self.passages)

    def parameters(self) -> dict[str, float]:
        flags = {met(condition).name: 0.0 for condition in self.passages}
        stopping = {RUNNING.name: 1.0, STOPPED.name: 0.0, **flags} if self.stops else {}
        return stopping | dict.fromkeys(self.log_factors, 0.0)

    def _propensity(self, channel: Channel) -> Expression:
        factors: list[Expression] = [RUNNING] * self.stops
        if (name := LOG_FACTOR + channel.label) in self.log_factors:
            factors.append(call("exp", Symbol(name)))
        return call("mul", *factors, channel.propensity) if factors else channel.propensity

    def channels(self, own: Sequence[Channel]) -> list[Channel]:
        names = [counter_name(channel.label) for channel in own] if self.counters else [""] * len(own)
        for missing in sorted(set(self.counters) - set(names)):
            text, labels = missing[len(FIRINGS) : -1], [channel.label for channel in own]
            raise ModelError(f"firings({text}) names no reaction of the model. {suggest(text, labels)}")
        return [
            replace(
                channel,
                # A product would be held back by a delay.
                reactants=channel.reactants + ((name, -1),) * (name in self.counters),
                propensity=self._propensity(channel),
            )
            for channel, name in zip(own, names, strict=True)
        ]

    def flows(self, own: Mapping[str, Expression]) -> dict[str, Expression]:
        return {name: call("mul", RUNNING, law) if self.stops else law for name, law in own.items()}

    def rules(self, own: Sequence[Rule], origin: float) -> list[Rule]:
        rules = [replace(r, at_start=False) if i in self.carried else r for i, r in enumerate(own)]
        if not self.stops:
            return rules

        def stands(condition: Expression) -> Expression:
            """A path begins after the events of its first instant, which may undo the condition."""
            return call("or", call("gt", TIME, origin), condition)

        ends = [] if self.until is None else [self.until]
        ends += [call("and", *map(met, self.passages))] if self.passages else []
        rules += [Rule(write(c), c, ((met(c).name, stands(c)),), True, _LAST) for c in self.passages]
        rules += [
            Rule("until", c, ((RUNNING.name, call("not", stands(c))), (STOPPED.name, TIME)), True, _LAST)
            for c in ends
        ]
        return [replace(rule, trigger=call("and", RUNNING, rule.trigger)) for rule in rules]
