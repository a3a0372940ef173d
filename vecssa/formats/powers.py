"""Laws written for concentrations, which go on firing when too few molecules are left."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import numpy as np

from vecssa.formats.names import some
from vecssa.model.expression import ONE, Call, Expression, Number, Symbol, call, evaluate, names_in
from vecssa.model.model import Model
from vecssa.model.reaction import HIGHEST_ORDER, Channel, Reaction
from vecssa.model.syntax import write
from vecssa.model.table import Table

_TRIAL_COUNTS = np.array([1.0, 2, 3, 10, 1000])[:, None, None]
_TRIAL_TIMES = np.array([0, 0.5, 5, 50, 5000])[:, None]
_MOST_SEARCHES = 10


def with_falling_factorials(model: Model) -> tuple[list[Reaction], list[str]]:
    """The reactions with `A^2` as `A * (A - 1)` wherever they take two of A, and so on, and those changed."""
    reactions, changed = [], []
    for reaction, channels in _with_channels(model):
        laws = [] if reaction.rate is not None else [*map(_corrected, channels)]
        if any(law != channel.propensity for law, channel in zip(laws, channels, strict=False)):
            texts = [*map(write, laws)]
            reaction = replace(reaction, propensity=texts if len(texts) > 1 else texts[0])
            changed.append(reaction.label)
        reactions.append(reaction)
    return reactions, changed


def check_overdraws(model: Model) -> tuple[list[str], list[str]]:
    """Doubts about laws that can take a count below zero, and notes on those that other starts might let."""
    suspects = [
        (channel, name, lows)
        for reaction, channels in _with_channels(model)
        if reaction.rate is None
        for channel in channels
        for name, loss in _losses(channel).items()
        if (lows := _fires_at(model, channel, name, loss))
    ]
    labels = list(dict.fromkeys(repr(channel.label) for channel, _, _ in suspects))
    for channel, name, lows in islice(suspects, _MOST_SEARCHES):
        if (low := _reachable(model, channel, name, lows)) is None:
            continue
        law, loss = _corrected(channel), _losses(channel)[name]
        cure = f"Pass falling_factorials=True to read it as {write(law)}, or write that in the file."
        if _fires_at(model, replace(channel, propensity=law), name, loss):
            guarded = call("mul", channel.propensity, call("gt", Symbol(name), loss - 1))
            cure = f"Write it as {write(guarded)}, or make {name} a boundary species if it never runs out."
        others = [label for label in labels if label != repr(channel.label)]
        return [
            f"Reaction {channel.label!r} takes {loss} {name}, but its law {write(channel.propensity)} is above 0 "
            f"at {name} = {low}, so it would take that count below zero and stop the run. {cure}"
            + (f" Check {some(others)} too." if others else "")
        ], []
    note = f"The law of {some(labels)} does not vanish when a reactant runs short. No count may get that low."
    return [], [note] if labels else []


def _with_channels(model: Model) -> Iterator[tuple[Reaction, list[Channel]]]:
    channels = iter(model.channels)
    for reaction in model.reactions:
        law = reaction.propensity if reaction.rate is None else reaction.rate
        yield reaction, list(islice(channels, len(law) if isinstance(law, tuple) else 1))


def _losses(channel: Channel) -> Counter[str]:
    return Counter(dict(channel.reactants)) - Counter(dict(channel.products))


def _corrected(channel: Channel) -> Expression:
    law, losses = channel.propensity, _losses(channel)
    for name, taken in channel.reactants:
        if taken > 1:
            law = _falling(law, Symbol(name), min(taken, HIGHEST_ORDER), losses[name] > 1)
    return law


def _falling(node: Expression, species: Symbol, taken: int, saturable: bool) -> Expression:
    """`saturable` allows the power to stand over a formula of the same species, as in a Hill function."""
    power, rest = _power_of(node, species)
    if power > 1 and (species.name not in names_in(rest) or (saturable and _only_below(rest, species))):
        factors = [call("add", species, -place) for place in range(min(power, taken))]
        factors.append(call("pow", species, power - len(factors)))
        if isinstance(rest, Call) and rest.function == "div":
            return call("div", call("mul", rest.arguments[0], *factors), rest.arguments[1])
        return call("mul", rest, *factors)
    if power or not isinstance(node, Call):
        return node
    # The power may be inside a term, a branch or a single factor.
    holding = [place for place, part in enumerate(node.arguments) if species.name in names_in(part)]
    alone = len(holding) == 1
    enters = {
        "add": not any(
            _is_subtracted(node.arguments[place]) for place in holding
        ),  # A^2 - A is right as it is
        "mul": alone,
        "div": alone or saturable,
        "where": True,
    }
    if not enters.get(node.function):
        return node
    places = {"div": [0], "where": [1, 2]}.get(node.function, holding)
    parts = [
        _falling(p, species, taken, saturable) if i in places else p for i, p in enumerate(node.arguments)
    ]
    return call(node.function, *parts)


def _is_subtracted(term: Expression) -> bool:
    if isinstance(term, Call):
        return term.function == "neg" or (
            term.function in ("mul", "div") and _is_subtracted(term.arguments[0])
        )
    return isinstance(term, Number) and term.value < 0


def _only_below(node: Expression, species: Symbol) -> bool:
    return (
        isinstance(node, Call) and node.function == "div" and species.name not in names_in(node.arguments[0])
    )


def _power_of(node: Expression, species: Symbol) -> tuple[int, Expression]:
    """The formula as `species^power * rest`."""
    if node == species:
        return 1, ONE
    if isinstance(node, Call) and node.function == "mul":
        powers, rests = zip(*(_power_of(part, species) for part in node.arguments), strict=True)
        return sum(powers), call("mul", *rests)
    if isinstance(node, Call) and node.function in ("div", "pow"):
        (power, rest), second = _power_of(node.arguments[0], species), node.arguments[1]
        if node.function == "div":
            return power, call("div", rest, second)
        if isinstance(second, Number) and second.value.is_integer() and second.value > 0:
            return power * int(second.value), call("pow", rest, second)
    return 0, node


def _fires_at(model: Model, channel: Channel, name: str, loss: int) -> list[int]:
    """Counts of `name` below `loss` at which the law is above 0, for some counts of the other species."""
    lows = np.array(sorted({*range(min(loss, HIGHEST_ORDER)), loss - 1}), float)
    others = dict.fromkeys(names_in(channel.propensity) & model.species.keys(), _TRIAL_COUNTS)
    return [int(low) for low in lows[_is_positive(model, channel, {**others, name: lows}, lows.size)]]


def _is_positive(model: Model, channel: Channel, counts: dict[str, np.ndarray], width: int) -> np.ndarray:
    given = {name: model.parameters.get(name, 0) for name in names_in(channel.propensity)}
    values = {n: v(_TRIAL_TIMES) if isinstance(v, Table) else np.float64(v) for n, v in given.items()}
    found = evaluate(channel.propensity, {**values, **counts, "time": _TRIAL_TIMES})
    trials = np.broadcast_to(found > 0, (_TRIAL_COUNTS.size, _TRIAL_TIMES.size, width))
    return np.asarray(trials.any(axis=(0, 1)))


def _reachable(model: Model, channel: Channel, name: str, lows: list[int]) -> int | None:
    """One of `lows` at which the law fires, in a state that the start and the stoichiometry allow.

    A law need not read its reactant to be safe: `1 - On` is 0 just when Off is, if they add up to 1.
    """
    from scipy import optimize, sparse

    assigned = {target for rule in model.rules for target, _ in rule.assignments} & model.species.keys()
    if any(name in dict(rule.assignments) and name in names_in(rule.trigger) for rule in model.rules):
        return None  # an event may top it up in time
    rows = {each: row for row, each in enumerate(model.species)}
    moves = [[*each.products, *((n, -count) for n, count in each.reactants)] for each in model.channels]
    moves += [[(each, step)] for each in sorted(assigned) for step in (1, -1)]
    entries = [(count, rows[each], column) for column, move in enumerate(moves) for each, count in move]
    counts, *places = zip(*entries, strict=True)
    change = sparse.csr_array((counts, places), (len(rows), len(moves)))
    start, own = np.array(list(model.species.values()), float), change[[rows[name]]]
    period = math.gcd(*map(int, own.data))
    low = next((each for each in reversed(lows) if (model.species[name] - each) % period == 0), None)
    if low is None:
        return None
    # Firings that bring `name` to `low` and keep every count at 0 or more, with up to 3 of all else that is read.
    read = [rows[each] for each in sorted(names_in(channel.propensity) & rows.keys() - {name})]
    stock = sparse.csr_array((np.ones(len(read)), (read, range(len(read)))), (len(rows), len(read)))
    found = optimize.linprog(
        np.r_[np.zeros(len(moves)), -np.ones(len(read))],
        sparse.hstack([-change, stock]),
        start,
        sparse.hstack([own, stock[[rows[name]]]]),
        [low - model.species[name]],
        [(0, None)] * len(moves) + [(0, 3)] * len(read),
    )
    if not found.success:
        return None
    state = dict(zip(rows, np.rint(start + change @ found.x[: len(moves)]), strict=True))
    return low if _is_positive(model, channel, state, 1)[0] else None
