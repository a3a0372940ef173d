"""The probabilities of a chain's states, carried from one time to the next."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.switches import rounding_of
from vecssa.master.allowance import Allowance, TooLarge
from vecssa.master.chain import Chain
from vecssa.master.implicit import Collocation
from vecssa.master.long_run import long_run
from vecssa.master.space import StateSpace, totals
from vecssa.master.steps import Accrual, Equation, Step
from vecssa.master.uniformisation import Uniformisation

_SMALL = 2048  # states, below which none is worth forgetting
_TAIL = 1e-6  # of the tolerance: the chance of the sizes that each burst leaves out
_MOST_SWITCHES = 2000  # before the long run


class Law:
    """Begins at `time` in `states` (row, state) with these probabilities, and runs the events that are due then.

    `weights` has the probabilities, and then a row for each target of the `accruals`: the mean, over paths that are
    in each state, of something that adds up along them. The true probabilities differ from these by at most
    `relative_error` times each, and by `lost` in all beyond that. Those aim at `precision` and at `tolerance`, over
    a time of `horizon`. Unless `is_bounded`, `lost` is an estimate.

    `known` are states that a like problem needed. They take all but the chain's own rows from the first state.
    """

    def __init__(
        self,
        chain: Chain,
        states: Floats,
        probability: Floats | None = None,
        time: float = 0.0,
        *,
        tolerance: float = 1e-8,
        precision: float | None = None,
        horizon: float | None = None,
        accruals: Sequence[Accrual] = (),
        known: Floats | None = None,
        allowance: Allowance | None = None,
    ) -> None:
        self.chain, self.time, self.allowance = chain, time, allowance or Allowance()
        self.tolerance, self.precision = tolerance, precision or float(np.clip(tolerance, 1e-10, 1e-3))
        self._horizon, self._accruals = horizon or max(chain.network.end - time, 1e-300), accruals
        self.lost, self.relative_error, self.is_bounded, self.most_states = 0.0, 0.0, True, 0
        weights = np.zeros((1 + max((each.target for each in accruals), default=0), states.shape[1]))
        weights[0] = 1 / states.shape[1] if probability is None else probability
        states = chain.start(states)
        if known is not None and not chain.network.kinetics.rules:
            (others := np.repeat(states[:, :1], known.shape[1], axis=1))[chain.rows] = known[chain.rows]
            states, weights = np.hstack([states, others]), np.pad(weights, ((0, 0), (0, known.shape[1])))
        with np.errstate(all="ignore"):
            self._begin(chain.settled(states, time), weights)

    @property
    def space(self) -> StateSpace:
        return self._equation.space

    @property
    def states(self) -> Floats:
        return self.space.states

    @property
    def probability(self) -> Floats:
        """It may be changed in place between steps."""
        return self.weights[0]

    @property
    def known(self) -> Floats:
        return self.states[:, self.space.expanded]

    @property
    def is_closed(self) -> bool:
        """Whether the space has every state that can be reached, at any time."""
        return self._is_whole and not self.chain.has_bursts and bool(self.space.inside.all())

    def assign(self, row: int, values: Floats) -> None:
        """Set a row of each state. States that become equal are merged."""
        (states := self.states.copy())[row] = values
        self._begin(states[:, self.probability != 0], self.weights[:, self.probability != 0])

    def _begin(self, states: Floats, weights: Floats) -> None:
        """Start again from these states, on a space whose edges hold until the next switch."""
        network, self._is_whole = self.chain.network, not hasattr(self, "_equation")
        self._stop = float(np.min(network.next_stop(states)))
        midway = self.time + min(self._stop - self.time, 1 + self.time) / 2
        space = StateSpace(self.chain, self.allowance, midway, self.tolerance * _TAIL)
        numbers = space.add(states)
        self.weights = np.array([totals(numbers, row, space.size) for row in weights])
        self._equation = Equation(space, self.tolerance, self.precision, self._horizon, self._accruals)
        self._series, self._implicit = Uniformisation(self._equation), Collocation(self._equation)
        self._is_fresh, self.most_states = True, max(self.most_states, space.size)

    def advance_to(self, time: float) -> None:
        """Bring the law to `time`, with the events due then. The end of an endless network is the long run."""
        network, switches = self.chain.network, 0
        time = min(time, network.end)
        with np.errstate(all="ignore"):
            while self.time < time:
                slack = float(rounding_of(np.array(self._stop), network.origin))
                until = time if self._stop > time + slack else min(self._stop, time)
                self._expand()
                if network.endless and until == network.end:
                    self._end()
                    return
                self._cross(until)
                if network.has_stops and self._stop <= until + slack:
                    self._switch()
                if (switches := switches + 1) > _MOST_SWITCHES and time == network.end and network.endless:
                    raise TooLarge(
                        f"its timed events go on past the limit of {_MOST_SWITCHES:,} before the long run"
                    )

    def _switch(self) -> None:
        some = self.space.expanded
        self._begin(self.chain.settled(self.states[:, some], self.time), self.weights[:, some])

    def _expand(self) -> None:
        if self._is_fresh:
            self.space.expand(np.arange(self.space.size))
            self.weights, self._is_fresh = self._equation.padded(self.weights), False
            faulty = ~self.space.inside & (self.probability > 0)
            if self.probability[faulty].sum() > self.tolerance / 100:
                self.chain.fail(self.states[:, faulty], self.time)
            self.lost += float(self.probability[faulty].sum())
            self.weights[:, faulty] = 0

    def _cross(self, until: float) -> None:
        """Step to a time before which nothing switches, each time in the way that is cheaper for the moment."""
        series, implicit, allowance = self._series, self._implicit, self.allowance
        while self.time < until and self.probability.any():
            self.weights, longest = self._equation.padded(self.weights), until - self.time
            pace = series.pace(self.probability, self.time)
            left = longest if self.chain.network.endless else self.chain.network.end - self.time
            allowance.foresee(0.5 * left * min(pace, implicit.pace(left / 20, pace / 8)))
            if implicit.length and implicit.pace(min(implicit.length, longest), pace) < pace:
                step = implicit.step(self.weights, self.time, longest)
                share = 0.25
            else:
                step, share = series.step(self.weights, self.time, longest), 0.7
                implicit.length += step.length / 4
            if step is not None:
                if self.time + step.length == self.time:
                    raise TooLarge(
                        "its steps are shorter than the limit of the clock, as when counts explode"
                    )
                self._take(step, share)
                self.time = until if step.length >= longest else self.time + step.length
        self.time = until
        allowance.foresee(0.0)

    def _take(self, step: Step, share: float) -> None:
        """Forget the least likely states, if that leaves no more than a `share` of them."""
        self.weights, self.lost = step.weights, self.lost + step.lost
        self.relative_error += step.relative_error
        self.lost -= float(self.probability.clip(max=0).sum())
        self.weights[:, self.probability < 1e-290] = 0
        space, self.most_states = self.space, max(self.most_states, self.space.size)
        if self.chain.has_bursts:
            firings = step.length * self.probability[space.inside] @ space.outflow.sum(axis=0)[space.inside]
            self.lost += 2 * space.tail * float(firings)
        if space.size > _SMALL:
            ordered = np.sort(self.probability)
            count = int(ordered.cumsum().searchsorted(self._equation.may_lose(step.length)))
            kept = self.probability >= max(ordered[min(count, ordered.size - 1)], 1e-300)
            self.allowance.spend(15 * space.size)
            if np.count_nonzero(kept) < share * np.count_nonzero(space.expanded):
                self.lost += float(self.probability[~kept].sum())
                self.weights, self._is_whole = (self.weights * kept).take(space.prune(kept), axis=1), False

    def _end(self) -> None:
        if self.space.width > 1:
            raise TooLarge("a rate varies with time, so the long run has no end to solve for")
        ending = long_run(self._equation, self.weights, self.time)
        self.weights, self.lost, self.time = ending.weights, self.lost + ending.lost, self.chain.network.end
        self.relative_error, self.is_bounded = self.relative_error + ending.relative_error, ending.is_bounded
        self.most_states = max(self.most_states, self.space.size)
