"""What bursts add to the counts. The stoichiometry holds a burst of size 1, so the rest is its `extra`."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property, lru_cache

import numpy as np

from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers, compact
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.network.marks import KEY, Mark, Streams, streams_of, uniforms_for
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.stoichiometry import Stoichiometry
from vecssa.model.expression import TIME, Expression, call, evaluate, names_in, subtract
from vecssa.model.random_formulas import COUNT, RandomFormula

_AT_ONCE = 1 << 16  # single draws


class MarkReader:
    """Draws a mark in chosen lanes and voxels of a network's state. `carried` says which channels make it."""

    def __init__(self, network: Network, mark: Mark) -> None:
        self.network, self.mark, self.rows = network, mark, network.rows_of([mark.counter])
        table = network.stoichiometry
        self.carried = np.asarray((np.isin(table.targets, self.rows) & (table.amounts > 0)).any(axis=0))

    def streams(self, state: Floats) -> Streams:
        keys = state[self.network.row_of[KEY]] if self.mark.formula.uniforms else np.zeros(state.shape[1])
        return streams_of(keys, self.mark.stream)

    def known(self, state: Floats, lanes: Integers, voxels: Integers | int, now: Floats) -> dict[str, Floats]:
        return {
            name: now.take(lanes) if name == TIME.name else self.network.gather(state, name, lanes, voxels)
            for name in self.mark.formula.names
        }

    def draw(
        self,
        known: dict[str, Floats],
        streams: Streams,
        voxels: Integers | int,
        numbers: Integers,
        formula: RandomFormula | None = None,
    ) -> tuple[Floats, Floats]:
        """The values, which may not be valid, and their uniforms."""
        formula = formula or self.mark.formula
        if self.network.spatial:
            numbers = numbers * self.network.voxels + voxels
        uniforms = uniforms_for(formula, streams, numbers)
        values = formula(known, uniforms)
        return values if values.shape == numbers.shape else np.full(numbers.shape, values), uniforms

    def checked(
        self, state: Floats, lanes: Integers, voxels: Integers, numbers: Integers, now: Floats
    ) -> Floats:
        known = self.known(state, lanes, voxels, now)
        values, uniforms = self.draw(known, self.streams(state).take(lanes), voxels, numbers)
        for place in np.flatnonzero(~self.mark.is_valid(values))[:1]:
            there, time = {n: v[place] for n, v in known.items()}, now[lanes[place]] + self.network.origin
            self.mark.fail(values[place], there, uniforms[:, place], time)
        return values

    def totals(self, state: Floats, counts: Floats, now: Floats, singly: int) -> Floats:
        """The sums of the next `counts` draws. Both run over (voxel, lane), flattened."""
        first, summed = state[self.rows].reshape(-1).astype(np.int64), self.mark.formula.summed
        totals, cells, width = np.zeros(counts.size), np.flatnonzero(counts), state.shape[1]
        if summed is not None and (many := cells[counts.take(cells) > singly]).size:
            voxels, lanes = np.divmod(many, width)
            self.checked(state, lanes, voxels, first.take(many), now)
            known = self.known(state, lanes, voxels, now) | {COUNT.name: counts.take(many)}
            numbers = -1 - first.take(many)  # no single draw has these
            totals[many] = self.draw(known, self.streams(state).take(lanes), voxels, numbers, summed)[0]
            cells = cells[counts.take(cells) <= singly]
        own = counts.take(cells).astype(np.int64)
        ends, (voxels, lanes) = own.cumsum(), np.divmod(cells, width)
        offsets = first.take(cells) + own - ends
        for start in range(0, int(own.sum()), _AT_ONCE):
            draws = np.arange(start, min(start + _AT_ONCE, ends[-1]))
            whose = ends.searchsorted(draws, "right")
            sizes = self.checked(
                state, lanes.take(whose), voxels.take(whose), offsets.take(whose) + draws, now
            )
            totals[cells[whose[0] : whose[-1] + 1]] += np.bincount(whose - whose[0], sizes)
            heartbeat(lambda: 0.0)
        return totals


class Bursts:
    """Its arrays run over the bursting channels, and within each over the voxels.

    `gains` (count, burst) is what a size of 1 adds, and `fired_by` (burst, channel) counts bursts from firings.
    """

    def __init__(self, network: Network) -> None:
        self.network, kinetics, voxels = network, network.kinetics, np.arange(network.voxels)
        self.readers = [MarkReader(network, mark) for mark in kinetics.bursts]
        self.counter_rows = [row for reader in self.readers for row in reader.rows]
        # For each bursting channel, the first row of each count that it gains, and the amount.
        self.entries = [
            [(kinetics.row_of[name] * voxels.size, amount) for name, amount in mark.gains.items()]
            for mark in kinetics.bursts
        ]
        rows, columns, amounts = np.array(
            [(row, b * voxels.size, n) for b, entries in enumerate(self.entries) for row, n in entries]
        ).T[..., None]
        shape = network.counted, len(self.counter_rows)
        places = (rows + voxels).ravel(), (columns + voxels).ravel()
        self.gains = compact(amounts.repeat(voxels.size).astype(np.float64), *places, shape)
        self.fired_by = network.stoichiometry.matrix[self.counter_rows]
        self.steady = all(mark.steady for mark in kinetics.bursts)
        exact = [mark.formula.exact_mean is not None for mark in kinetics.bursts]
        self._has_exact_mean = np.repeat(exact, voxels.size)[:, None]

    def means(self, state: Floats, now: Floats) -> Floats:
        """The mean size over (burst, lane), or a guess at it. It is 0 where it is undefined."""
        network, found = self.network, []
        for mark in network.kinetics.bursts:
            names = sorted(names_in(mark.formula.mean) - {TIME.name})
            rows = network.spread(state, [network.kinetics.row_of[name] for name in names]).values()
            mean = evaluate(mark.formula.mean, {TIME.name: now, **dict(zip(names, rows, strict=True))})
            found.append(np.broadcast_to(mean, (network.voxels, now.size)))
        return np.nan_to_num(np.concatenate(found), copy=False, posinf=0.0, neginf=0.0)

    def drift(self, state: Floats, now: Floats, rates: Floats) -> Floats:
        """What the extras add to the mean change in the counts."""
        return self.gains @ ((self.means(state, now) - 1) * (self.fired_by @ rates))

    def drift_terms(self, laws: Sequence[Expression], channels: Sequence[int]) -> list[Expression]:
        """For each burst, the mean pace of its extras in one voxel, from these of the channels with these `laws`."""
        voxels = self.network.voxels
        return [
            call(
                "mul",
                subtract(reader.mark.formula.mean, 1),
                call("add", *(laws[j] for j in channels if reader.carried[j * voxels])),
            )
            for reader in self.readers
        ]

    def noise(self, means: Floats, centred: Floats, surprise: Floats) -> Floats:
        """What they add to the martingale, from firings less their exposure, and sizes less their means."""
        fired_by = self.fired_by[:, : self.network.size]
        return self.gains @ ((means - 1) * (fired_by @ centred) + surprise * self._has_exact_mean)

    def extra(self, state: Floats, firings: Floats, now: Floats, singly: int) -> Floats:
        """Over (burst, lane), for the next `firings` (channel, lane), at a law that is frozen at `state`.

        Up to `singly` bursts are drawn one by one, as an exact path with the same key draws them. More are drawn
        as one sum, if that has a closed form.
        """
        counts = (self.fired_by @ firings).reshape(len(self.readers), -1)
        sizes = [
            reader.totals(state, own, now, singly) for reader, own in zip(self.readers, counts, strict=True)
        ]
        return (np.array(sizes) - counts).reshape(-1, state.shape[1])

    def work(self, firings: Floats, singly: int) -> float:
        """The counted work of `extra`."""
        counts = (self.fired_by @ firings).reshape(len(self.readers), -1)
        summed = np.array([reader.mark.formula.summed is not None for reader in self.readers])[:, None]
        return float(np.where(summed & (counts > singly), costs.SUMMED_DRAW, counts * costs.KEYED_DRAW).sum())

    def trimmed(self, state: Floats, firings: Floats, now: Floats, singly: int) -> tuple[Floats, Floats]:
        """As `Stoichiometry.trimmed`. Bursts that are cut take their gains with them, which may cut more."""
        while True:
            sizes = self.extra(state, firings, now, singly) + self.fired_by @ firings
            after, stood = self._without_gains.trimmed(
                state[: self.network.counted] + self.gains @ sizes, firings
            )
            if not (self.fired_by @ (firings - stood)).any():
                return after, stood
            firings = stood

    @cached_property
    def _without_gains(self) -> Stoichiometry:
        table = self.network.stoichiometry
        amounts = table.amounts.copy()
        for reader in self.readers:
            amounts[
                np.isin(table.targets, self.network.rows_of(list(reader.mark.gains))) & reader.carried
            ] = 0
        return Stoichiometry(table.rows, table.targets[:, :-1], amounts[:, :-1])


@lru_cache(maxsize=16)
def _bursts(network: Network) -> Bursts:
    return Bursts(network)


def bursts_of(network: Network) -> Bursts | None:
    return _bursts(network) if network.kinetics.bursts else None
