"""Reactions as users write them, and the one-way channels that they stand for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property

from vecssa.errors import ModelError, shorten, whole_number
from vecssa.model.expression import ONE, ZERO, Expression, Symbol, call
from vecssa.model.random_formulas import check_draws
from vecssa.model.syntax import LONGEST, NAME, parse

Formula = float | str
Counts = tuple[tuple[str, int], ...]

HIGHEST_ORDER = 100

_ARROW = re.compile(r"(<-{1,2}>|<=>|⇌|↔|⇄)|-{1,2}>|=>|→|⟶")
_TERM = re.compile(rf"(?:([0-9]{{1,20}}(?:\.[0-9]{{0,20}})?)\s*\*?\s*)?({NAME})")
_NOTHING = {"", "0", "∅", "Ø"}


@dataclass(frozen=True)
class Channel:
    """One direction of a reaction, with its propensity written out in full."""

    label: str = field(compare=False)
    reactants: Counts
    products: Counts
    propensity: Expression
    delay: Expression
    burst: Expression = ONE

    @property
    def gains(self) -> dict[str, int]:
        """The net gains of a firing, which `burst` multiplies. A count of firings is not one of them."""
        taken = dict(self.reactants)
        return {name: n - taken.get(name, 0) for name, n in self.products if n > taken.get(name, 0)}


@dataclass(frozen=True, repr=False)
class Reaction:
    """A reaction: what it changes, and how often it fires.

    Parameters
    ----------
    equation : str
        Such as ``"2 P -> D"``, ``"-> M"`` or ``"A + B <-> C"``.
    rate : float or str, optional
        A mass-action constant: a number, or a formula of parameters and `time`. The propensity is the rate
        times the falling factorials of the reactants, **without** a factor 1/2, times
        ``volume ** (1 - order)``. A reversible equation takes ``(forward, back)``.
    propensity : float or str, optional
        The whole propensity as a formula, in place of `rate`.
    delay : float or str
        Reactants leave when the reaction fires, and products arrive this much later. It may be a random draw,
        such as ``"gamma(4, 0.5)"``, which each firing makes afresh.
    name : str, optional
        Used in messages, and to refer to the reaction.
    burst : int or str
        A whole number, usually a draw such as ``"geometric(5)"``, that multiplies the net gains of a firing.
        The losses stay as written.

    Examples
    --------
    >>> import vecssa as vs
    >>> vs.Reaction("G -> G + P", rate=2, burst="geometric(5)")
    Reaction('G -> G + P', rate=2, burst='geometric(5)')
    """

    equation: str
    rate: Formula | Sequence[Formula] | None = None
    propensity: Formula | Sequence[Formula] | None = None
    delay: Formula = 0
    name: str | None = None
    _: KW_ONLY
    burst: Formula = 1

    def __post_init__(self) -> None:
        if not isinstance(self.equation, str) or len(self.equation) > LONGEST:
            raise ModelError(f"An equation is a line of text like 'A -> B', not {shorten(self.equation)}.")
        if self.name is not None and not isinstance(self.name, str):
            raise ModelError(f"The name of reaction {shorten(self.equation)} must be text.")
        for law in ("rate", "propensity"):
            if isinstance(getattr(self, law), list):
                object.__setattr__(self, law, tuple(getattr(self, law)))
        vars(self)["_at_unit_volume"] = self.channels(volume=1.0)

    def __repr__(self) -> str:
        given = {key: getattr(self, key) for key in ("rate", "propensity", "name")}
        given |= {"delay": self.delay or None, "burst": None if self.burst == 1 else self.burst}
        keywords = "".join(f", {key}={value!r}" for key, value in given.items() if value is not None)
        return f"Reaction({self.equation!r}{keywords})"

    @property
    def label(self) -> str:
        return self.name or " ".join(self.equation.split())

    def laws(self) -> list[Expression]:
        """The rate or the propensity, as given: one formula, or two for a reversible reaction."""
        return list(self._laws)

    @cached_property
    def _laws(self) -> list[Expression]:
        subject = f"reaction {shorten(self.label)}"
        if (self.rate is None) == (self.propensity is None):
            raise ModelError(f"Give {subject} exactly one of rate= (mass action) and propensity=.")
        kind, given = ("rate", self.rate) if self.propensity is None else ("propensity", self.propensity)
        formulas = given if isinstance(given, tuple) else (given,)
        return [parse(formula, f"The {kind} of {subject}") for formula in formulas]

    def channels(self, volume: float) -> list[Channel]:
        """The reaction as one channel, or two if it is reversible."""
        if volume == 1 and "_at_unit_volume" in vars(self):
            return list(vars(self)["_at_unit_volume"])
        subject = f"reaction {shorten(self.label)}"
        left, right, reversible = read_equation(self.equation)
        directions = [(self.label, left, right)]
        if reversible:
            directions.append((f"{self.label} (back)", right, left))
        laws = self.laws()
        if len(laws) != len(directions):
            cure = "a pair, (forward, back)" if reversible else "one value, or write it with <->"
            raise ModelError(f"The {subject} has {len(directions)} direction(s). Give it {cure}.")
        delay = parse(self.delay, f"The delay of {subject}", draws=True)
        burst = parse(self.burst, f"The burst of {subject}", draws=True)
        channels = []
        for (label, reactants, products), law in zip(directions, laws, strict=True):
            check_not_negative(law, f"The {'propensity' if self.rate is None else 'rate'} of {subject}")
            if self.rate is not None:
                law = mass_action(law, reactants, volume)
            channels.append(Channel(label, reactants, products, law, delay, burst))
        if burst != ONE and (reversible or not channels[0].gains):
            problem = (
                "goes both ways. Write two reactions" if reversible else "gains nothing. Give it a product"
            )
            raise ModelError(f"A burst multiplies a firing's net gains, but {subject} {problem}.")
        check_marks(channels[0])
        return channels


def check_not_negative(node: Expression, what: str) -> None:
    """Refuse a formula that has come down to a negative, infinite or undefined number."""
    value = getattr(node, "value", 0.0)
    if not 0 <= value < float("inf"):
        raise ModelError(f"{what} is {value:g}. It must be finite, and zero or more.")


def check_marks(channel: Channel) -> None:
    """Refuse a delay or a burst that is out of range, as far as its numbers tell."""
    subject = f"reaction {shorten(channel.label)}"
    if channel.delay != ZERO:
        check_draws(channel.delay, f"The delay of {subject}", signed=False)
    if channel.burst != ONE:
        check_draws(channel.burst, f"The burst of {subject}", signed=False, whole=True)


def mass_action(rate: Expression, reactants: Counts, volume: float) -> Expression:
    order = sum(count for _, count in reactants)
    if order > HIGHEST_ORDER:
        raise ModelError(f"Mass action takes at most {HIGHEST_ORDER} reactant molecules. Give a propensity=.")
    falling = [
        call("add", Symbol(name), -taken) if taken else Symbol(name)
        for name, count in reactants
        for taken in range(count)
    ]
    return call("mul", rate, *([call("pow", volume, 1 - order)] if volume != 1 else []), *falling)


def write_equation(reactants: Counts, products: Counts) -> str:
    left, right = (
        " + ".join(name if count == 1 else f"{count} {name}" for name, count in side)
        for side in (reactants, products)
    )
    return f"{left} -> {right}".strip()


def read_equation(equation: str) -> tuple[Counts, Counts, bool]:
    arrows = list(_ARROW.finditer(equation))
    if len(arrows) != 1:
        raise ModelError(
            f"The equation {shorten(equation)} has {len(arrows)} arrows. Write it with one, as in "
            "'A + B -> C' or 'A <-> B'."
        )
    arrow = arrows[0]
    left, right = (
        _read_side(side, equation) for side in (equation[: arrow.start()], equation[arrow.end() :])
    )
    return left, right, arrow.group(1) is not None


def _read_side(side: str, equation: str) -> Counts:
    if side.strip() in _NOTHING:
        return ()
    counts: dict[str, int] = {}
    for term in side.split("+"):
        match = _TERM.fullmatch(term.strip())
        if match is None:
            raise ModelError(
                f"Cannot read {shorten(term.strip())} in the equation {shorten(equation)}. Write terms such "
                "as 'A' or '2 A', joined by +, with only letters, digits and _ in names."
            )
        name = match[2]
        count = whole_number(float(match[1] or 1), f"The coefficient of {name} in {shorten(equation)}", 1)
        counts[name] = counts.get(name, 0) + count
    return tuple(counts.items())
