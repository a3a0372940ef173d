"""What has seldom or never happened to the first paths, and from which states it could."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import islice

import numpy as np

from vecssa.estimators.rare.snapshots import WHEN, Snapshots
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.network.kinetics import RUNNING
from vecssa.kernels.network.network import Network
from vecssa.model.expression import (
    COMPARISONS,
    Call,
    Expression,
    Symbol,
    evaluate,
    names_in,
    parts_of,
    subtract,
    walk,
)

_SEEN = 20  # expected sightings, from which the samples speak for themselves
_UNLIKELY = 1e-12  # a bound on a chance that is not worth a lane
_SPANS = np.diff([0, *(WHEN[1:] + WHEN[:-1]) / 2, 1])  # the share of the time that each snapshot stands for
_HALVES = [slice(0, 7), slice(7, None)]
_PHASES = [slice(0, 7), slice(7, 11), slice(11, 12), slice(12, None)]
_MOST_OF_A_KIND = 16
STRAY = "a path that strays into another regime"
LARGEST = 200  # counts, up to which matrices over them are cheap


@dataclass(frozen=True)
class Hazard:
    """Something that takes a path from `before` to `after` (row, point) at `time`, with `chance` (point).

    Unless it is `measured`, the chance is only a generous bound. It is `scarce` if it turns on a few molecules.
    """

    cause: str
    time: float
    before: Floats
    after: Floats
    chance: Floats
    measured: bool = False
    scarce: bool = False


def find_hazards(network: Network, snapshots: Snapshots, strays: bool) -> list[Hazard]:
    """With `strays`, also those of paths that go further out than any has."""
    kinds = [_rare_firings(network, snapshots)]
    if not network.spatial:
        kinds.append(_thresholds(network, snapshots))
        if network.counted <= LARGEST:
            kinds += [_extinctions(network, snapshots), *([_strays(network, snapshots)] if strays else ())]
    with np.errstate(all="ignore"):
        likely = [(each for each in kind if each.measured or each.chance.max() > _UNLIKELY) for kind in kinds]
        return [hazard for kind in likely for hazard in islice(kind, _MOST_OF_A_KIND)]


def _state_of(states: Floats, slot: int, score: Floats) -> Floats:
    """At each point, the state of the path with the highest `score` (path, point)."""
    return states[:, slot, score.argmax(axis=0), np.arange(states.shape[3])]


def _fired(network: Network, state: Floats, channels: Integers) -> Floats:
    """The state after a firing in each lane, with any delayed products."""
    after, lanes = np.array(state, order="C"), np.arange(state.shape[1])
    network.stoichiometry.add(after, lanes, channels)
    for place, delayed in enumerate(network.kinetics.delayed):
        network.stoichiometry.add(after, lanes[channels == delayed], np.array([network.size + place]))
    np.maximum(after[: network.counted], 0, out=after[: network.counted])
    return after


def _rare_firings(network: Network, snapshots: Snapshots) -> Iterator[Hazard]:
    """Reactions that seldom fire at all, and bursts that seldom come late enough to be seen."""
    states, kinetics, table = snapshots.states, network.kinetics, network.stoichiometry
    paths, points = states.shape[2:]
    if not network.size:
        return

    def rates(slot: int) -> Floats:
        """Over (reaction, voxel, path, point)."""
        flat = states[:, slot].reshape(len(states), -1).copy()
        found = network.rates(flat, np.full(paths * points, snapshots.times[slot]))
        return np.nan_to_num(found, posinf=0.0).clip(0).reshape(kinetics.size, -1, paths, points)

    exposure = np.array([rates(slot).sum(axis=1).mean(axis=1) for slot in range(WHEN.size)])
    exposure *= snapshots.times[-1] * _SPANS[:, None, None]
    if snapshots.exposure is not None:
        exposure += (snapshots.exposure - exposure.sum(axis=0)).clip(0) * _SPANS[:, None, None]
    total = exposure.sum(axis=0)
    # How far a firing moves the counts, beside how far they vary anyway.
    spread = 0.5 + states[: network.counted, -1].std(axis=1).min(axis=1)
    sizes = (np.abs(table.amounts) / spread[table.targets]).max(axis=0)[: network.size]
    sizes = sizes.reshape(kinetics.size, -1).min(axis=1)
    is_rare = ((total > 0) & (total * paths < _SEEN)).any(axis=1)
    for kind in np.lexsort((-total.max(axis=1), -np.round(np.log2(sizes + 1e-9)))):
        for phase in _PHASES if sizes[kind] > 3 else _HALVES if is_rare[kind] else ():
            part = exposure[phase, kind]
            chance = part.sum(axis=0) * (part.sum(axis=0) * paths < _SEEN)
            if chance.any():
                so_far = part.sum(axis=1).cumsum()
                slot = phase.start + int(so_far.searchsorted(so_far[-1] / 2))
                own = rates(slot)[kind]
                before = _state_of(states, slot, own.max(axis=0))
                after = _fired(network, before, kind * network.voxels + own.max(axis=1).argmax(axis=0))
                cause = f"a firing of {kinetics.label(kind)!r}"
                yield Hazard(
                    cause,
                    snapshots.times[slot],
                    before,
                    after,
                    chance,
                    True,
                    bool(before[: network.counted][(after != before)[: network.counted]].min(initial=0) < 20),
                )


def _margins(network: Network, formula: Expression) -> list[Expression]:
    """The differences that reactions can take through zero, so that a comparison in the formula turns."""
    return [
        subtract(*part.arguments)
        for part in walk(formula)
        if isinstance(part, Call) and part.function in COMPARISONS and names_in(part) & network.changing
    ]


def _approaches(
    states: Floats, values: Mapping[str, Floats], margins: list[Expression]
) -> Iterator[tuple[int, Floats, Floats]]:
    """For each phase: when some margin is nearest to zero, in what state, and a bound on the chance that it turns."""
    found = np.array([np.broadcast_to(evaluate(margin, values), states.shape[1:]) for margin in margins])
    distances = np.nan_to_num(np.abs(found) / found.std(axis=2, keepdims=True), nan=np.inf, posinf=np.inf)
    typical = distances.mean(axis=2)  # (margin, time, point), in standard deviations
    # A count that is d of them from zero is there with a chance of about exp(-d^2), as a Poisson count is.
    is_count = [all(isinstance(term, Symbol) for term in parts_of(margin, "add")) for margin in margins]
    typical = np.where(np.array(is_count)[:, None, None], typical * np.maximum(typical, 1), typical).min(
        axis=0
    )
    for phase in _PHASES:
        slot = phase.start + int(typical[phase].min(axis=1).argmin())
        # Tails are taken to be exponential, and a path to have a hundred tries.
        chance = np.minimum(100 * np.exp(-typical[phase].min(axis=0)), 1.0)
        yield slot, _state_of(states, slot, -distances[:, slot].min(axis=0)), chance


def _thresholds(network: Network, snapshots: Snapshots) -> Iterator[Hazard]:
    """Events that reactions could set off, and reactions that have never been open but nearly were."""
    kinetics, states = network.kinetics, snapshots.states
    values = dict(zip(network.names, states, strict=True))
    for rule, trigger in zip(kinetics.rules, kinetics.triggers, strict=True):
        only_stops = all(target.startswith(RUNNING.name) for target, _ in rule.assignments)
        if only_stops or not (margins := _margins(network, trigger)):
            continue
        for slot, before, chance in _approaches(states, values, margins):
            after, own = before.copy(), dict(zip(network.names, before, strict=True))
            for target, value in rule.assignments:
                after[network.row_of[target]] = np.nan_to_num(evaluate(value, own))
            after[: network.counted] = np.rint(after[: network.counted]).clip(0)
            yield Hazard(f"the event {rule.label!r}", snapshots.times[slot], before, after, chance)
    for channel in (
        [] if snapshots.exposure is None else np.flatnonzero(~snapshots.exposure.all(axis=1)).tolist()
    ):
        margins = _margins(network, kinetics.propensities[channel])
        margins += [subtract(Symbol(name), n) for name, n in kinetics.needs(channel).items() if n > 1]
        for slot, before, chance in _approaches(states, values, margins) if margins else ():
            after = _fired(network, before, np.full(before.shape[1], channel))
            yield Hazard(
                f"a firing of {kinetics.label(channel)!r}", snapshots.times[slot], before, after, chance
            )


def mortal_groups(network: Network, state: Floats, scarce: Mask) -> list[Integers]:
    """Sets of `scarce` counts that make more of themselves, and that nothing else in this state can bring back."""
    rows, kinetics = np.flatnonzero(scarce & (network.orders > 0)), network.kinetics
    change = network.stoichiometry.table(rows)[:, : network.size]
    if rows.size:  # a conserved total cannot run out
        sizes, directions = np.linalg.eigh(change @ change.T)
        free = np.abs(directions[:, sizes < 1e-9]).sum(axis=1) < 1e-6
        rows, change = rows[free], change[free]
    if not rows.size:
        return []
    read = [names_in(law) for law in kinetics.propensities]
    reads = np.array([[network.names[row] in names for names in read] for row in rows])
    feeds = reads @ (change > 0).T
    for _ in range(rows.size.bit_length()):
        feeds |= feeds @ feeds
    groups: list[Integers] = []
    for members in np.unique((feeds & feeds.T)[feeds.diagonal()], axis=0):
        emptied = state[:, None].copy()
        emptied[: network.counted] += 8
        emptied[rows[members]] = 0
        rates = network.rates(emptied, np.zeros(1))[:, 0]
        comes_back = (rates[(change[members] > 0).any(axis=0)] > 0).any()
        if not comes_back and _can_lose_the_last(network, emptied, rows[members], change[members]):
            groups.append(rows[members])
    return groups


def _can_lose_the_last(network: Network, emptied: Floats, rows: Integers, change: Floats) -> bool:
    """False if each reaction that only takes from these counts needs more than it takes, as `2 X -> X` does."""
    assigned = {target for rule in network.kinetics.rules for target, _ in rule.assignments}
    if assigned & {network.names[row] for row in rows}:
        return True
    takes = (change <= 0).all(axis=0) & change.any(axis=0)
    for loss in np.unique(change[:, takes], axis=1).T:
        states = emptied.repeat(2, axis=1)
        states[rows] = np.array([0, 8]) - loss[:, None]
        last, plenty = network.rates(states, np.zeros(2))[(loss == change.T).all(axis=1)].T
        # One that is shut even with plenty may open later.
        if ((last > 0) | ~(plenty > 0)).any():
            return True
    return False


def _extinctions(network: Network, snapshots: Snapshots) -> Iterator[Hazard]:
    """A branching process of mean m and variance v dies out with a chance of about exp(-2 m^2 / v)."""
    states = snapshots.states
    counts = states[: network.counted]
    scarce = (counts.mean(axis=2) ** 2 < 15 * counts.var(axis=2)).any(axis=2)
    by_group: dict[tuple[int, ...], list[int]] = {}
    for mask in np.unique(scarce, axis=1).T:
        slots = np.flatnonzero((mask == scarce.T).all(axis=1))
        for rows in mortal_groups(network, states[:, slots[0], 0, 0], mask):
            by_group.setdefault(tuple(rows), []).extend(slots)
    for group, when in by_group.items():
        totals = counts[list(group)].sum(axis=0)
        spread = totals.var(axis=1) * (1 + 3 / totals.shape[1] ** 0.5)  # few paths may understate it
        chances = np.nan_to_num(np.exp(-1.5 * totals.mean(axis=1) ** 2 / spread))
        chances *= ((totals == 0).sum(axis=1) < _SEEN) & np.isin(np.arange(WHEN.size), when)[:, None]
        for phase in (slice(0, 5), slice(5, 8), slice(8, None)):
            slot = phase.start + int(chances[phase].max(axis=1).argmax())
            before = _state_of(states, slot, -np.abs(totals[slot] - totals[slot].mean(axis=0)))
            after = before.copy()
            after[list(group)] = 0
            names = " and ".join(network.names[row] for row in group[:4])
            yield Hazard(
                f"the extinction of {names}",
                snapshots.times[slot],
                before,
                after,
                chances[phase].max(axis=0),
                scarce=True,
            )


def _strays(network: Network, snapshots: Snapshots) -> Iterator[Hazard]:
    """Five standard deviations along the main direction of the noise, which may be over the edge of a switch."""
    states, counted = snapshots.states, network.counted
    for slot in (2, 4, 7, 10):
        counts = states[:counted, slot].transpose(2, 0, 1)  # (point, count, path)
        mean = counts.mean(axis=2, keepdims=True)
        centred = counts - mean
        scaled = centred * (network.orders > 0)[:, None] / np.sqrt(mean + 1)
        scores = np.linalg.eigh(scaled @ scaled.transpose(0, 2, 1))[1][:, None, :, -1] @ scaled
        step = np.nan_to_num(5 * (centred * scores).mean(axis=2) / scores.std(axis=2)).T
        before = states[:, slot, 0].copy()
        before[:counted] = mean[..., 0].T
        for move in (step, -step):
            after = before.copy()
            room = np.where(move < 0, -0.9 * before[:counted] / move, 1.0).min(axis=0, initial=1.0)
            after[:counted] += room * move
            yield Hazard(STRAY, snapshots.times[slot], before, after, 1.0 * move.any(axis=0))
