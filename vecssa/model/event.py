"""Events: assignments that happen when a condition becomes true."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, field

from vecssa.errors import ModelError, finite_number, flag, shorten
from vecssa.model.expression import Expression
from vecssa.model.frozen import FrozenMapping
from vecssa.model.reaction import Formula
from vecssa.model.syntax import parse


@dataclass(frozen=True)
class Event:
    """Assign to species or parameters each time a condition goes from false to true.

    Parameters
    ----------
    when : str
        A condition on `time`, the state or both, such as ``"time >= 25"`` or ``"X > 30"``.
    assign : mapping
        The new value, a number or a formula, of each target. All are worked out before any is applied.
    name : str, optional
        Used in messages.
    at_start : bool
        Whether a condition that is already true at time 0 fires the event then.
    priority : float
        Of events due at one instant, the highest goes first, and equals go in the order listed.
    """

    when: str
    assign: Mapping[str, Formula]
    name: str | None = None
    _: KW_ONLY
    at_start: bool = True
    priority: float = 0

    def __post_init__(self) -> None:
        if not isinstance(self.assign, Mapping):
            raise ModelError(f"assign= takes a dict such as {{'X': 50}}, not {shorten(self.assign)}.")
        object.__setattr__(self, "assign", FrozenMapping(self.assign))
        self.rule()

    def rule(self) -> Rule:
        label = self.name or str(self.when)
        subject = f"event {shorten(label)}"
        return Rule(
            label,
            parse(self.when, f"The condition of {subject}"),
            tuple(
                (target, parse(value, f"The value that {subject} assigns to {target}"))
                for target, value in self.assign.items()
            ),
            flag(self.at_start, f"at_start of {subject}"),
            finite_number(self.priority, f"The priority of {subject}"),
        )


@dataclass(frozen=True)
class Rule:
    """An event with its formulas read."""

    label: str = field(compare=False)
    trigger: Expression
    assignments: tuple[tuple[str, Expression], ...]
    at_start: bool
    priority: float
