"""A network as a Markov chain: what tells its states apart, and where each can go next."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from vecssa.errors import LARGEST_COUNT, ModelError, SimulationError
from vecssa.kernels.arrays import Floats, Integers, Mask
from vecssa.kernels.network.additions import STOPPED
from vecssa.kernels.network.events import truth_name
from vecssa.kernels.network.kinetics import RUNNING
from vecssa.kernels.network.marks import Mark
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.kernels.network.reach import upstream
from vecssa.master.outcomes import Outcomes, can_be_listed, outcomes
from vecssa.master.time_factors import TimeFactors
from vecssa.model.expression import TIME, Expression, call, draws_in, names_in

MOST_CHANNELS = 2000
_UNNOTICED = 1e-9  # the chance of a burst of an impossible size, up to which that is no fault


def refusal(network: Network) -> str | None:
    """What keeps the network from being a Markov chain on states that can be listed, if anything."""
    kinetics = network.kinetics
    if feature := network.features.get("delay") or network.features.get("flow"):
        return feature
    if max(network.size, network.counted) > MOST_CHANNELS:
        return f"a network past the limit of {MOST_CHANNELS:,} channels or counts"
    for mark in kinetics.bursts:
        if TIME.name in mark.formula.names or not can_be_listed(mark.formula.node):
            return f"a burst that reads the time or draws a real number ({mark.what.partition('of ')[2]})"
    for rule in kinetics.rules:
        if draws_in(*dict(rule.assignments).values()):
            return f"an event that makes a random draw ({rule.label!r})"
    driven = set(kinetics.changing)  # what can change at the time of a reaction
    for _ in kinetics.rules:
        for rule in (rule for rule in kinetics.rules if names_in(rule.trigger) & driven):
            assigned = {target: value for target, value in rule.assignments if not target.startswith("@")}
            if TIME.name in names_in(*assigned.values()) or assigned.keys() & names_in(*kinetics.instants):
                return f"an event that reactions set off and that reads or sets a time ({rule.label!r})"
            driven |= assigned.keys()
    return None


class Moves(NamedTuple):
    """From the state in each of `lanes` to one of `targets` (row, move), by a channel, at a rate.

    A channel with a burst has a move for each size, and `shares` are their chances.
    """

    lanes: Integers
    channels: Integers
    rates: Floats
    targets: Floats
    shares: Floats | float = 1.0


class Chain:
    """A state is a column with the network's rows, and then one for each of `peaks` and `memory`.

    Only the rows that can affect `reads` are followed, or all if that is None. The others keep their first values.
    `varied` are rows that differ between the starting states, such as a parameter of each point of a batch.
    A peak is the greatest value that its formula has had. A row of memory changes only by `Law.assign`.
    Nothing fires in a state for which `keep` is false.
    """

    def __init__(
        self,
        network: Network,
        reads: Iterable[int] | None = None,
        varied: Iterable[int] = (),
        peaks: Mapping[str, Expression] | None = None,
        memory: Sequence[str] = (),
        keep: Callable[[Floats], Mask] | None = None,
    ) -> None:
        if reason := refusal(network):
            raise ModelError(f"The master equation cannot be solved for {reason}. Use Direct().")
        self.network, self.keep, kinetics, peaks = network, keep, network.kinetics, peaks or {}
        self.names = [*network.names, *peaks, *memory]
        self.row_of = {name: row for row, name in enumerate(self.names)}
        self.own = len(network.names)
        followed = self._followed(reads, names_in(*peaks.values()))
        ruled = [
            target for rule in kinetics.rules for target, _ in rule.assignments if target != STOPPED.name
        ]
        ruled += [truth_name(index) for index in range(len(kinetics.rules))]
        self.rows = sorted({*followed, *network.rows_of(ruled), *varied, *range(self.own, len(self.names))})
        self._counts = [row for row in self.rows if row < network.counted]
        self._reals = self.rows[len(self._counts) :]
        self._multipliers = np.random.SeedSequence(0).generate_state(len(self.rows), np.uint64) | np.uint64(1)
        self.changes = np.zeros((len(self.names), network.size))
        self.changes[self._counts] = network.stoichiometry.table(self._counts)[:, :-1]
        self._matters = self.changes.any(axis=0).reshape(-1, 1)
        self._bursts = [  # each with its channel, its voxel, and what a size of 1 adds
            (mark, channel, voxel, self._gains(mark, voxel))
            for mark in kinetics.bursts
            for voxel, row in enumerate(network.rows_of([mark.counter]))
            if self._matters[channel := int(network.stoichiometry.table([row])[0].argmax())]
        ]
        self._is_single = ~np.isin(np.arange(network.size), [channel for _, channel, _, _ in self._bursts])
        self.fan = network.size + 256 * len(self._bursts)  # about how many moves a state has
        overlap = self.changes.T @ self.changes
        self._opposing = np.maximum(-overlap, 0) / np.maximum(overlap.diagonal(), 1)[:, None]
        self.factors = TimeFactors(network, {self.names[row].partition("[")[0] for row in self.rows})
        self._rates = network.in_every_voxel(Program(self.factors.rests, kinetics.row_of))
        self._peaks = Program(list(peaks.values()), self.row_of) if peaks else None
        self._peak_rows = slice(self.own, self.own + len(peaks))
        tests = [call("add", *kinetics.trigger_changes)] if kinetics.trigger_changes else []
        self._alarm = network.in_every_voxel(Program(tests, kinetics.row_of)) if tests else None

    @property
    def has_bursts(self) -> bool:
        return bool(self._bursts)

    def _gains(self, mark: Mark, voxel: int) -> Floats:
        gains = np.zeros(len(self.names))
        for name, amount in mark.gains.items():
            gains[self.network.rows_of([name])[voxel]] = amount
        return gains * np.isin(np.arange(gains.size), self._counts)

    def _followed(self, reads: Iterable[int] | None, watched: set[str]) -> list[int]:
        """Events, and channels that may be at fault, are followed whatever is asked."""
        network, kinetics = self.network, self.network.kinetics
        if reads is None:
            return list(range(len(network.species)))
        names = {name for channel in kinetics.unproven for name in kinetics.involved(channel)}
        for rule in kinetics.rules:
            names |= (
                names_in(rule.trigger, *(value for _, value in rule.assignments))
                | dict(rule.assignments).keys()
            )
        rows = [*reads, *network.rows_of(sorted(names & set(kinetics.species)))]
        rows += [network.row_of[name] for name in watched | {RUNNING.name} if name in network.row_of]
        return [row for row in upstream(network, rows) if row < network.counted]

    def start(self, columns: Floats) -> Floats:
        """States from columns of the network."""
        states = np.pad(columns, ((0, len(self.names) - len(columns)), (0, 0)))
        states[max(self.own, len(columns)) : self._peak_rows.stop] = -np.inf
        return states

    def keys(self, states: Floats) -> Integers:
        """A 64-bit hash of each state, never 0. Two of a million states share one with a chance of 3e-8."""
        words = np.empty((len(self.rows), states.shape[1]), np.uint64)
        words[: len(self._counts)] = states[self._counts].astype(np.int64).view(np.uint64)
        if self._reals:
            words[len(self._counts) :] = _mixed((states[self._reals] + 0.0).view(np.uint64))
        words *= self._multipliers[:, None]
        return np.maximum(_mixed(words.sum(axis=0, dtype=np.uint64)), np.uint64(1))

    def rates(self, states: Floats) -> Floats:
        """Over (channel, lane), without their factors in time. A channel that changes no followed row has 0."""
        rates = np.where(self._matters, self._rates(states, states.shape[1:]), 0.0)
        return rates if self.keep is None else np.where(self.keep(states), rates, 0.0)

    def odds(self, rates: Floats) -> Floats:
        """A guess at how much less likely each channel's target is than its source, from the rates that undo it."""
        return np.fmin(rates / (self._opposing @ rates + 1e-300), 1.0)

    def moves(self, states: Floats, rates: Floats, now: float, tail: float = 1e-16) -> tuple[Moves, Mask]:
        """Every way out of these states, and which of them are at fault and so have none.

        The least likely sizes of a burst are left out, up to a chance of `tail`.
        """
        faulty = ~np.logical_and.reduce((rates >= 0) & (rates < np.inf))
        channels: Integers
        lanes: Integers
        channels, lanes = np.nonzero((rates > 0) & ~faulty)
        targets = states.take(lanes, axis=1) + self.changes.take(channels, axis=1)
        shares = np.ones(lanes.size)
        if self._bursts:
            lanes, channels, targets, shares = self._by_size(states, lanes, channels, targets, tail)
            self.fan = max(self.network.size, lanes.size // max(states.shape[1], 1))
        counts = targets[: self.network.counted]
        if counts.size and not (counts.min() >= 0 and counts.max() < LARGEST_COUNT):
            beyond = ((counts < 0) | (counts >= LARGEST_COUNT)).any(axis=0)
            faulty[lanes[beyond & (self.factors.of_channel[channels] == 0)]] = True
            kept = ~beyond & ~faulty[lanes]
            channels, lanes, targets, shares = channels[kept], lanes[kept], targets[:, kept], shares[kept]
        self._note_peaks(targets)  # a path is seen in a state that sets off an event
        if self._alarm is not None and (raised := np.flatnonzero(self._raised(targets))).size:
            targets[:, raised] = self.settled(targets[:, raised], now)
        return Moves(lanes, channels, rates[channels, lanes] * shares, targets, shares), faulty

    def _sizes(self, mark: Mark, states: Floats, lanes: Integers, voxel: int, tail: float) -> Outcomes:
        known = {
            name: self.network.gather(states, name, lanes, voxel) + 0 * lanes for name in mark.formula.names
        }
        return outcomes(mark.formula.node, known, lanes.size, tail)

    def _by_size(
        self, states: Floats, lanes: Integers, channels: Integers, targets: Floats, tail: float
    ) -> tuple[Integers, Integers, Floats, Floats]:
        """The moves with one for each size of a burst, and their shares. A size that is at fault leads below 0."""
        single = np.flatnonzero(self._is_single.take(channels))
        found = [(single, targets.take(single, axis=1), np.ones(single.size))]
        for mark, channel, voxel, gains in self._bursts:
            moves = np.flatnonzero(channels == channel)
            whose, sizes, chances = self._sizes(mark, states, lanes.take(moves), voxel, tail)
            kept = (is_valid := mark.is_valid(sizes)) | (chances > _UNNOTICED)
            moves = moves.take(whose[kept])
            after = targets.take(moves, axis=1) + gains[:, None] * (np.nan_to_num(sizes[kept]) - 1)
            after[0, ~is_valid[kept]] = -1
            found.append((moves, after, chances[kept]))
        moves, targets, shares = (np.concatenate(each, axis=-1) for each in zip(*found, strict=True))
        return lanes.take(moves), channels.take(moves), targets, shares

    def _raised(self, states: Floats) -> Mask:
        assert self._alarm is not None
        return np.logical_or.reduce(self._alarm(states, states.shape[1:]))

    def _note_peaks(self, states: Floats) -> None:
        if self._peaks is not None:
            peaks = states[self._peak_rows]
            np.fmax(peaks, self._peaks(states, states.shape[1:]), out=peaks)

    def settled(self, states: Floats, now: float) -> Floats:
        """The states after the events and switches that are due."""
        self.network.settle((states := states.copy())[: self.own], np.full(states.shape[1], now))
        self._note_peaks(states)
        return states

    def rays(self, states: Floats, length: int) -> tuple[Floats, Floats]:
        """Where each channel leads if it fires again and again, over (row, channel, lane, firings), and the odds.

        A long, thin state space is found in a few such strides, and not one state at a time.
        """
        rays = states[:, None, :, None] + self.changes[:, :, None, None] * np.arange(length + 1)
        flat, each = rays.reshape(len(states), -1), np.arange(self.network.size)
        odds = self.odds(np.fmax(self.rates(flat), 0.0)).reshape(each.size, *rays.shape[1:])[each, each]
        odds *= self._is_single[:, None, None]
        plain = np.logical_and.reduce(flat[: self.network.counted] >= 0)
        if self._alarm is not None:
            plain &= ~self._raised(flat)
        if self._peaks is not None:
            peaks = rays[self._peak_rows]
            peaks[:] = np.fmax.accumulate(np.fmax(peaks, self._peaks(rays, rays.shape[1:])), axis=-1)
        return rays[..., 1:], (odds[..., :-1] * plain.reshape(odds.shape)[..., 1:]).cumprod(axis=-1)

    def check(self, states: Floats, now: float) -> None:
        """Raise as a path would in any of these states."""
        network, own, times = self.network, states[: self.own].copy(), np.full(states.shape[1], now)
        network.check_rates(network.rates(own, times), own, times)

    def fail(self, states: Floats, now: float) -> NoReturn:
        self.check(states, now)
        for mark, _, voxel, _ in self._bursts:
            sizes = self._sizes(mark, states, np.arange(states.shape[1]), voxel, _UNNOTICED)
            for place in np.flatnonzero(~mark.is_valid(sizes.values))[:1]:
                lane = sizes.lanes[place : place + 1]
                there = {n: self.network.gather(states, n, lane, voxel).item() for n in mark.formula.names}
                mark.fail(sizes.values[place], there, np.empty(0), now + self.network.origin)
        raise SimulationError("A count reaches the limit of 2^53. Check the rates, or scale the model down.")


def _mixed(words: Integers) -> Integers:
    """A one-to-one scramble, so that nearby states have unrelated keys."""
    words = (words ^ (words >> np.uint64(32))) * np.uint64(0x9E3779B97F4A7C15)
    words = (words ^ (words >> np.uint64(29))) * np.uint64(0xBF58476D1CE4E5B9)
    return words ^ (words >> np.uint64(32))
