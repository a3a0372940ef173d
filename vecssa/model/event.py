"""Events: assignments that happen when a condition becomes true."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace

from vecssa.errors import ModelError, finite_number, flag, positive_number, shorten
from vecssa.model.expression import TIME, Expression, Number, call, subtract
from vecssa.model.frozen import FrozenMapping
from vecssa.model.reaction import Formula
from vecssa.model.syntax import parse


@dataclass(frozen=True)
class Event:
    """Assign to species or parameters each time a condition goes from false to true, or at regular times.

    Parameters
    ----------
    when : str
        A condition on `time`, the state or both, such as ``"time >= 25"`` or ``"X > 30"``.
    assign : mapping
        The new value of each target: a number, or a formula, which may make random draws such as
        ``"binomial(P, 0.5)"``. All are worked out before any is applied.
    name : str, optional
        Used in messages.
    at_start : bool
        Whether a condition that is already true at time 0 fires the event then.
    priority : float
        Of events due at one instant, the highest goes first, and equals go in the order listed.
    every : float or str, optional
        Fire at each multiple of this time, a number or a formula of parameters. With `when`, fire only at
        those at which that holds.
    first : float or str, optional
        With `every`: fire at ``first``, ``first + every`` and so on.

    Examples
    --------
    >>> import vecssa as vs
    >>> doses = vs.Event(every=12, first=6, assign={"X": "X + 100"})
    >>> vs.simulate(vs.Model({"X": 0}, [], events=[doses]), [5, 6, 30])["X"].values.tolist()
    [[0, 100, 300]]
    """

    when: str | None = None
    assign: Mapping[str, Formula] = None  # type: ignore[assignment]
    name: str | None = None
    _: KW_ONLY
    at_start: bool = True
    priority: float = 0
    every: Formula | None = None
    first: Formula | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.assign, Mapping):
            raise ModelError(f"assign= takes a dict such as {{'X': 50}}, not {shorten(self.assign)}.")
        object.__setattr__(self, "assign", FrozenMapping(self.assign))
        if self.every is None and (self.when is None or self.first is not None):
            raise ModelError(
                "Give an Event a condition, when=, or a period, every=. first= goes with every=."
            )
        self.rule()

    @property
    def label(self) -> str:
        return self.name or (str(self.when) if self.every is None else f"every {self.every}")

    def schedule(self) -> list[Expression]:
        """`every`, and `first` if it is given."""
        given = [(key, value) for key in ("every", "first") if (value := getattr(self, key)) is not None]
        formulas = [parse(value, f"{key}= of event {shorten(self.label)}") for key, value in given]
        if formulas and isinstance(formulas[0], Number):
            positive_number(formulas[0].value, f"every= of event {shorten(self.label)}")
        return formulas

    def rule(self) -> Rule:
        subject = f"event {shorten(self.label)}"
        tests = [] if self.when is None else [parse(self.when, f"The condition of {subject}")]
        if self.every is not None:
            period, *first = self.schedule()
            on_time = call("eq", call("mod", subtract(TIME, call("add", *first)), period), 0)
            tests = [on_time, *(call("ge", TIME, time) for time in first), *tests]
        return Rule(
            self.label,
            tests[0] if len(tests) == 1 else call("and", *tests),
            tuple(
                (target, parse(value, f"The value that {subject} assigns to {target}", draws=True))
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

    def rewritten(self, change: Callable[[Expression], Expression]) -> Rule:
        """The same with each of its formulas changed."""
        assignments = tuple((target, change(value)) for target, value in self.assignments)
        return replace(self, trigger=change(self.trigger), assignments=assignments)
