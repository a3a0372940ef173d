"""A block of paths in which some channels flow as an ODE and the rest jump, each lane on its own steps.

A channel jumps when its integrated propensity uses up the next gap of its own unit-rate Poisson process.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from vecssa.errors import SimulationError
from vecssa.kernels.arrays import Floats, Integers, Mask, pick
from vecssa.kernels.exact.steppers.next_reaction import Gaps
from vecssa.kernels.flows.integration import FIRST_STEP, error_scale
from vecssa.kernels.network.bursts import bursts_of
from vecssa.kernels.network.marks import KEY
from vecssa.kernels.network.program import Program
from vecssa.kernels.observe.adapters import parts_of_block
from vecssa.kernels.observe.span import Span
from vecssa.kernels.ode.rate_equations import RateEquations
from vecssa.kernels.ode.rosenbrock import along, rosenbrock_step, share_reaching, step_factor
from vecssa.kernels.run import Run

_GAUSS = [(0.5 - 0.15**0.5, 5 / 18), (0.5, 8 / 18), (0.5 + 0.15**0.5, 5 / 18)]
_JACOBIAN_VALUES = 1 << 21  # held at once
_LOOKS = 4  # places in a step at which a condition is tested
_FEWEST_STEPS = 32  # where the error estimate cannot see what time or a trigger has in store
_PATIENCE = 10_000  # steps in which a path must jump, or cover a thousandth of its way


class OdeStep(Span):
    """One step of the ODE: the state's `rows` follow `curve` from `before`. It may stop short of `step`."""

    def __init__(self, run: Run, step: Floats, equations: RateEquations, curve: Floats) -> None:
        rows, self._floors = equations.rows, equations.floors
        self.network, self.columns, self.start, self.stop = run.network, run.columns, run.now, run.now + step
        self.share = np.ones(run.width)
        self._step, self._before, self._rows, self._curve = step, run.state, rows, curve[:, : len(rows)]

    def at(self, lanes: Integers, share: Floats) -> Floats:
        """The whole state after a share of the step."""
        state = pick(self._before, lanes)
        state[self._rows] = np.maximum(
            state[self._rows] + along(pick(self._curve, lanes), share), self._floors
        )
        return state

    def _share_at(self, lanes: Integers, times: Floats) -> Floats:
        return (times - self.start[lanes]) / self._step[lanes]

    def state_at(self, rows: Sequence[int], lanes: Integers, times: Floats) -> Floats:
        return self.at(lanes, self._share_at(lanes, times))[list(rows)]

    def integrate(self, program: Program, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        def up_to(some: Integers, share: Floats) -> Floats:
            terms = [weight * program(self.at(some, node * share), share.shape) for node, weight in _GAUSS]
            return np.sum(terms, axis=0) * (share * self._step[some])

        return up_to(np.arange(self.columns.size), self.share), up_to(lanes, self._share_at(lanes, times))

    def channel_sums(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats]:
        raise TypeError("A channel that flows has no firings.")

    def noise(self, lanes: Integers, times: Floats) -> tuple[Floats, Floats, Floats]:
        raise TypeError("A path that flows has no martingale for a control variate to read.")

    def first_time(self, condition: Program) -> Floats:
        at_once = condition(self._before, self.start.shape)[0] != 0
        share = self.first_share(lambda state, lanes: condition(state, lanes.shape)[0] != 0, ~at_once)
        return np.where(at_once, self.start, self.start + share * self._step)

    def first_share(self, holds: Callable[[Floats, Integers], Mask], among: Mask) -> Floats:
        """The share of the step just past where `holds(state, lanes)` turns true, or infinity."""
        found = np.full(self.columns.size, np.inf)
        lanes = np.flatnonzero(among & (self.share > 0))
        for look in range(_LOOKS, 0, -1):
            share = self.share[lanes] * (look / _LOOKS)
            found[lanes] = np.where(holds(self.at(lanes, share), lanes), share, found[lanes])
        lanes = np.flatnonzero(found < np.inf)
        if lanes.size:
            high, width = found[lanes], self.share[lanes] / _LOOKS
            for _ in range(34):
                width /= 2
                high = np.where(holds(self.at(lanes, high - width), lanes), high - width, high)
            found[lanes] = high
        return found


class OdeRun(Run):
    """A path depends on its start and its `gaps` alone."""

    per_lane = (*Run.per_lane, "_step", "_checkpoint", "_numbers", "_remaining")

    def __init__(
        self,
        equations: RateEquations,
        tolerance: float,
        state: Floats,
        gaps: Gaps,
        rng: np.random.Generator,
        time: float | Floats = 0.0,
        noisy: bool = True,
    ) -> None:
        """Unless it is `noisy`, the draws of events stand at their means."""
        super().__init__(equations.network, state, rng, time)
        if not noisy and KEY in self.network.row_of:
            self.state[self.network.row_of[KEY]] = 0
        self.equations, self._tolerance, self._gaps, self._rounds = equations, tolerance, gaps, 0
        self._scale = 1.0 if self.network.endless else self.network.end
        self._step, self._checkpoint = np.full(self.width, 1e-6 * self._scale), np.zeros(self.width)
        sees_all = not (equations.reads_time or equations.comparisons)
        self._longest = self.network.end / (1 if sees_all else _FEWEST_STEPS)
        self._numbers = np.zeros((equations.jumping.size, self.width), np.int64)
        self.renumbered(self.columns)
        with np.errstate(all="ignore"):
            self.network.kinetics.settle(self.state, self.now, whole=False, flows=False)

    def renumbered(self, columns: Integers) -> None:
        """A gap has no memory, so fresh ones take over. Copies of a path would otherwise jump together."""
        jumping = self.equations.jumping
        addresses = np.tile(self.columns, jumping.size), jumping.repeat(self.width), self._numbers.reshape(-1)
        self._remaining = self._gaps(*addresses).reshape(self._numbers.shape)

    def step(self) -> None:
        """Try a step in each lane, and keep it up to the first jump or trigger if it is accurate."""
        equations, coupled = self.equations, len(self.equations.rows)
        rates = equations.rates(self.state)
        self._check_rates(rates[: self.network.size])
        slope, limit = equations.slope(rates), np.minimum(self.network.next_stop(self.state), self.until)
        if equations.corners.size > 1:
            limit = np.minimum(limit, equations.corners[equations.corners.searchsorted(self.now, "right")])
        # There is no use in stepping far past the next jump.
        wait = np.fmin.reduce(np.abs(self._remaining / slope[coupled:]), axis=0, initial=np.inf)
        step = np.minimum(np.minimum(self._step, 1.25 * wait), np.minimum(limit - self.now, self._longest))
        curve, accepted = self._try(slope, step)

        span = OdeStep(self, step, equations, curve)
        jump_at = np.full(self._remaining.shape, np.inf)
        due = np.nonzero(curve[0, coupled:] > self._remaining)
        if due[0].size:
            jump_at[due] = share_reaching(curve[:, coupled + due[0], due[1]], self._remaining[due])
        first_jump = jump_at.min(axis=0, initial=np.inf)
        span.share = np.minimum(first_jump, accepted)
        if comparisons := equations.comparisons:
            truth = comparisons(self.state, step.shape)
            flip = span.first_share(
                lambda state, lanes: (comparisons(state, lanes.shape) != pick(truth, lanes)).any(axis=0),
                accepted,
            )
            span.share = np.minimum(span.share, flip)
        arrived = (span.share == 1) & (step == limit - self.now)
        span.stop = np.where(arrived, limit, np.minimum(self.now + span.share * step, limit))
        self.observer.observe(span)

        change = along(curve, span.share)
        self._check_overdraft(change[: len(equations.counts)])
        self.state, self.now = span.at(np.arange(step.size), span.share), span.stop
        self._remaining = np.maximum(self._remaining - change[coupled:], 1e-20)
        self.steps[self.columns] += accepted
        if (lanes := np.flatnonzero(first_jump <= span.share)).size:
            if solver := self.network.kinetics.flow_solver:  # for the sizes of bursts
                solver.hold(self.state, self.now)
            self._jump(lanes, pick(jump_at, lanes).argmin(axis=0))
        self.network.kinetics.settle(self.state, self.now, whole=False, flows=False)
        self.network.check_counts(self.state, self.now)
        self.work += self.width * equations.step_cost
        self._rounds += 1
        if self._rounds % _PATIENCE == 0:
            self._check_progress()

    def _try(self, slope: Floats, step: Floats) -> tuple[Floats, Mask]:
        """The step's curve, which is flat where it was refused. Sets the size of the next step."""
        equations, rows = self.equations, self.equations.rows
        start, curve, error = self.state[rows], np.empty((3, *slope.shape)), np.empty(slope.shape)
        for part in parts_of_block(self.width, _JACOBIAN_VALUES // max(1, equations.size * len(rows))):
            trial = self.state[:, part].copy()

            def slope_after(change: Floats, trial: Floats = trial, part: slice = part) -> Floats:
                trial[rows] = start[:, part] + change
                return equations.slope(equations.rates(trial))

            jacobian = equations.jacobian(trial)
            curve[..., part], error[:, part] = rosenbrock_step(
                slope_after, slope[:, part], jacobian, step[part]
            )
        scale = np.abs(curve[0]) + 1
        scale[: len(rows)] += start
        own, solver = equations.values, self.network.kinetics.flow_solver
        if solver:
            is_short = step <= FIRST_STEP * self._scale
            scale[own] = error_scale(
                start[own], self.state[solver.sizes], slope[own], curve[0, own], is_short
            )
        excess = np.abs(error / scale).max(axis=0, initial=0.0) / self._tolerance
        accepted = excess <= 1
        proposed = step * step_factor(excess)
        # A step that was cut short, and went well, says nothing against the longer one.
        self._step = np.where(accepted & (proposed > step), np.maximum(proposed, self._step), proposed)
        if not accepted.all():
            curve[:, :, ~accepted] = 0
            stuck = np.flatnonzero(~accepted & (proposed < 1e-15 * self.now + 1e-40 * self._scale))
            if stuck.size and solver and not np.abs(error / scale)[own, stuck[0]].max() <= self._tolerance:
                worst = solver.rows[np.abs(error / scale)[own, stuck[0]].argmax()]
                solver.fail(self.network.names[worst], self.state[:, stuck[0]], self.now[stuck[0]])
            if stuck.size:
                problem = "makes the rate equations blow up, or become undefined,"
                self.network.fail_by_growth(problem, self.state[:, stuck[0]], self.now[stuck[0]])
        return curve, accepted

    def _jump(self, lanes: Integers, clocks: Integers) -> None:
        table, channels = self.network.stoichiometry, self.equations.jumping[clocks]
        self._numbers[clocks, lanes] += 1
        self._remaining[clocks, lanes] = self._gaps(
            self.columns[lanes], channels, self._numbers[clocks, lanes]
        )
        after = self.state[table.targets[:, channels], lanes] + table.amounts[:, channels]
        # A count that flows can be too small for a whole firing, though the propensity is not zero.
        short = after.min(axis=0) < -1e-9
        self.trimmed[self.columns[lanes[short]]] += 1
        channels = np.where(short, table.nothing, channels)
        if bursts := bursts_of(self.network):
            fired = (channels == np.arange(table.nothing)[:, None]).astype(np.float64)
            extra = bursts.extra(pick(self.state, lanes), fired, self.now[lanes], 1)
            self.state[: table.rows, lanes] += bursts.gains @ extra
        table.add(self.state, lanes, channels)
        counts = self.state[: self.network.counted]
        np.maximum(counts, 0.0, out=counts)

    def _check_rates(self, rates: Floats) -> None:
        valid = (rates >= 0) & (rates < np.inf)
        if not valid.all():
            channel, lane = np.argwhere(~valid)[0]
            cure = "Keep it finite and non-negative, say with where(...) or max(0, ...)."
            problem = f"has a propensity of {rates[channel, lane]:g}"
            self.network.fail(channel, problem, self.state[:, lane], self.now[lane], cure)

    def _check_overdraft(self, change: Floats) -> None:
        """Raise if a flow took a count below zero by more than the solver's own error can."""
        equations, network = self.equations, self.network
        if not network.kinetics.unproven:
            return
        before = self.state[equations.counts]
        overdrawn = np.argwhere(before + change < -100 * self._tolerance * (1 + before))
        if overdrawn.size:
            row, lane = equations.counts[overdrawn[0, 0]], overdrawn[0, 1]
            takes = network.stoichiometry.table([row])[0] < 0
            for channel in sorted(set(network.kinetics.unproven) & set(equations.flowing)):
                if takes[channel]:
                    name = network.names[row]
                    cure = f"Make its propensity vanish with {name}, say by a factor min({name}, 1)."
                    network.fail(
                        channel, f"takes {name} below zero", self.state[:, lane], self.now[lane], cure
                    )

    def _check_progress(self) -> None:
        """`_checkpoint` holds, for each lane, its jumps plus the thousandths of its way when last looked at."""
        progress = self._numbers.sum(axis=0) + 1000 * self.now / self._scale
        stalled = np.flatnonzero(progress - self._checkpoint < 1)
        if stalled.size:
            raise SimulationError(
                f"The rate equations stall at time {self.now[stalled[0]]:g}: {_PATIENCE:,} steps covered less than "
                "a thousandth of the way. A propensity or an event may be switching back and forth at a "
                "threshold. Smooth it, or raise the method's tolerance."
            )
        self._checkpoint = progress
