"""Weights learned from pilot paths, for statistics that the rate equations do not follow.

Working back from the end, each knot fits V(x), the expected statistic from state x, by least squares on
`y = V(x) + grad V(x) . dM`. The last term is then taken out of y, so that earlier knots see less noise.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.errors import whole_number
from vecssa.estimators.controls.adjoint import Adjoints
from vecssa.estimators.controls.base import (
    Fitted,
    Martingale,
    NoControl,
    Weights,
    relevant_counts,
    stretch_lengths,
)
from vecssa.estimators.controls.basis import Basis, Polynomials
from vecssa.estimators.controls.neural import TanhNetwork
from vecssa.estimators.controls.thresholds import RestOfNoise, SignalSet
from vecssa.estimators.question import Question
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.heartbeat import heartbeat
from vecssa.kernels.observe.observers import Noise
from vecssa.methods.base import Method
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.expression import TIME, Expression, evaluate

LARGEST = 64  # rows of the state that the weights read
_SWEEPS = 5  # back over the knots, each of which gives a network fresh targets
_CLOSE = 1e-3  # of a signal's variance, beside which a threshold's own noise between knots is far larger
_TRUST = 12.0  # how many times along a path a target is replaced by its fit

BasisAt = Callable[[int, Floats, Floats, Floats], Basis]  # from a knot, and its states, noise and targets


def state_rows(question: Question) -> list[int]:
    """The counts that matter, and the parameters that differ between paths or that events assign."""
    network = question.ensemble.network
    own = {network.row_of[name] for name in network.kinetics.ranges if name in network.row_of}
    own |= {row for probe in question.probes for row in probe.rows if row >= network.counted}
    return [*relevant_counts(question), *sorted(own)]


class Training:
    """Paths of a pilot at one point of the sweep: their `noise` and `states` at `knots`, and their statistics."""

    def __init__(
        self, question: Question, knots: Floats, noise: Floats, states: Floats, statistics: Floats
    ) -> None:
        self.signals, self.knots, self.noise, self.states = SignalSet(question), knots, noise, states
        self.times = question.times
        self.last_knot = np.abs(knots[:, None] - self.times).argmin(axis=0)
        names = [question.ensemble.network.names[row] for row in state_rows(question)]
        known = dict(zip(names, states, strict=False)) | {TIME.name: knots[:, None]}

        def at_knots(formula: Expression) -> Floats:
            return np.nan_to_num(np.broadcast_to(evaluate(formula, known), states.shape[1:]))

        self.finals = np.zeros((len(self.signals), *statistics.shape[1:]))
        self.flows = {}  # a time average gathers its value on the way, and only the part still to come is fitted
        for index, signal in enumerate(self.signals.each):
            if signal.formula and signal.statistic is None:
                self.finals[index] = at_knots(signal.formula)[self.last_knot]
            elif signal.formula and signal.probe.averaged:
                values = at_knots(signal.formula)
                self.flows[index] = (values[1:] + values[:-1]) / 2 * np.diff(knots + states[-1].T).T
            else:
                self.finals[index] = statistics[signal.statistic]
        self.levels = self.signals.levels((self.finals == np.rint(self.finals)).all(axis=(1, 2)))

    def sweep(self, basis_at: BasisAt, trust: float = 0.0, laws: bool = True) -> _PointFit:
        """Fit every knot. A share `trust` of each target is replaced by its fit, which trades noise for bias."""
        targets, fits, sources = self.finals.copy(), [], self.signals.sources
        outputs = np.arange(targets[..., 0].size).reshape(len(targets), -1)
        for knot in range(self.last_knot.max() - 1, -1, -1):
            heartbeat(float)
            live = slice(np.searchsorted(self.last_knot, knot, "right"), None)
            for index, flow in self.flows.items():
                targets[index, live] += flow[knot] / self.times[live, None]
            y = targets[:, live].reshape(-1, targets.shape[2])
            state, increment = self.states[:, knot], self.noise[:, knot + 1] - self.noise[:, knot]
            basis = basis_at(knot, state, increment, y)
            values, slopes = basis.evaluate(state, increment)
            coefficients = basis.fit(values + slopes, y, outputs[:, live].reshape(-1))
            coefficients = coefficients.reshape(len(targets), -1, len(values))
            fitted, moves = coefficients @ values, coefficients @ slopes
            targets[:, live] += trust * (fitted - targets[:, live]) - (1 - trust) * moves
            law = (
                self._rest_of_noise(self.finals[sources, live], fitted, moves)
                if sources.size and laws
                else None
            )
            fits.append((basis, coefficients, law))
        close = (targets.var(axis=2) <= _CLOSE * self.finals.var(axis=2)).all()
        return _PointFit(
            self.signals, self.times.size, fits[::-1], self.signals.only_thresholds and bool(close)
        )

    def _rest_of_noise(self, finals: Floats, fitted: Floats, moves: Floats) -> RestOfNoise:
        """From the paths whose fits lie near each threshold."""
        sources = self.signals.sources
        squares = moves * moves
        jump = (squares * moves).sum(axis=2, keepdims=True) / (squares.sum(axis=2, keepdims=True) + 1e-300)
        some = slice(max(1000, 20_000 // len(sources)))
        fitted = fitted[sources, :, some]
        rest = finals[..., some] - fitted
        squares = rest * rest
        overall = squares.mean(axis=2, keepdims=True) + 1e-12
        reach = np.maximum(overall, 0.1 * fitted.var(axis=2, keepdims=True))
        squares *= (nearness := np.exp(np.maximum(-0.5 * (fitted - self.levels) ** 2 / reach, -30)))
        near = nearness.sum(axis=2, keepdims=True)
        spreads = np.sqrt((squares.sum(axis=2, keepdims=True) + overall) / (near + 1))
        skews = (squares * rest).sum(axis=2, keepdims=True) / (near + 30) / spreads**3
        return RestOfNoise(self.levels - jump[sources] / 2, spreads, skews)


@dataclass(frozen=True, repr=False)
class LearnedWeights(Weights):
    """Weights that are polynomials of the state, of this `degree` at each of some `knots`, fitted to `paths`."""

    paths: int = 2000
    knots: int = 256
    degree: int = 5

    def __post_init__(self) -> None:
        self._set(
            **{name: whole_number(getattr(self, name), name, 2) for name in ("paths", "knots", "degree")}
        )

    def fit(self, training: Training, rng: np.random.Generator) -> _PointFit:
        def sweep(degree: int) -> _PointFit:
            return training.sweep(lambda knot, state, noise, y: Polynomials.around(state, noise, y, degree))

        if training.signals.only_thresholds and (quadratic := sweep(2)).is_enough:
            return quadratic
        return sweep(self.degree)


@dataclass(frozen=True, repr=False)
class NeuralWeights(LearnedWeights):
    """Weights from a small neural network of the time and the state, trained for `steps`."""

    steps: int = 600

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(steps=whole_number(self.steps, "steps", 1))

    def fit(self, training: Training, rng: np.random.Generator) -> _PointFit:
        spreads = training.finals.std(axis=2)
        for index, flow in training.flows.items():
            spreads[index] = flow.sum(axis=0).std() / training.knots[-1]
        network = TanhNetwork(training.states, training.noise, spreads.reshape(-1), rng)
        trust = min(0.3, _TRUST / training.knots.size)
        for sweep in range(_SWEEPS):
            training.sweep(lambda knot, *_: network.basis(knot), trust if sweep else 0.0, False)
            network.train(self.steps * (sweep + 1) // _SWEEPS, self.steps)
        fit = training.sweep(lambda knot, *_: network.basis(knot), trust)
        network.forget()
        return fit


class RecordedPilot:
    """A block of the pilot's paths with their noise at knots, to which any learned weights can be fitted."""

    def __init__(
        self, question: Question, recipe: LearnedWeights, adjoints: Adjoints | None, rng: np.random.Generator
    ) -> None:
        ensemble, network, end = question.ensemble, question.ensemble.network, question.horizon
        counts, rows = relevant_counts(question), state_rows(question)
        if len(rows) > LARGEST or not end:
            raise NoControl
        self.question, self.events = question, None
        if adjoints and adjoints.follows_noise():
            knots = adjoints.knots_by_noise(recipe.knots)
        else:
            left = np.linspace(1, 0, recipe.knots + 1)
            knots = np.unique(
                [
                    *(end * (1 - 0.6 * left - 0.4 * left**3)),
                    *question.times[:: 1 + question.times.size // 256],
                ]
            )
        if isinstance(recipe.pilot, TauLeap):  # its noise comes only where it lands
            knots = np.unique(
                [*np.minimum(np.rint(knots[:-1] / recipe.pilot.tau) * recipe.pilot.tau, end), end]
            )
            knots = knots[np.diff(knots, append=np.inf) > 1e-9 * end]
        self.knots, ticks = knots, None
        if adjoints and recipe.pilot.exact:
            self.events = np.min([path.events_by(knots) for path in adjoints.paths], axis=0)
            ticks = stretch_lengths(knots, self.events, question.times)
        state = ensemble.start_paths(ensemble.draw_paths(rng, recipe.paths))
        self.noise, observers = (
            Noise(network, knots, state.shape[1], counts, rows, ticks),
            question.observers(state.shape[1]),
        )
        recipe.pilot.run(network, state, [self.noise, *filter(None, observers)], rng)
        self.statistics = question.values(observers)
        if self.events is None:
            self.events = self._events_by_knot(state[:, 0], rows)
        if not recipe.pilot.exact:
            self._read_late(np.flatnonzero(stretch_lengths(knots, self.events, question.times)))

    def _read_late(self, loose: Integers) -> None:
        """Exact paths read these knots a little late. Half of the leaps do so too, so that the fit allows for it."""
        noise, paths = self.noise, np.arange(self.noise.values.shape[2])
        late = paths[paths // self.question.ensemble.points % 2 == 1]
        for knot in loose:
            for recorded in (noise.values, noise.states):
                recorded[:, knot, late] = recorded[:, knot + 1, late]
            noise.states[-1, knot, late] = self.knots[knot + 1] - self.knots[knot]

    def _events_by_knot(self, start: Floats, rows: list[int]) -> Floats:
        """On a typical path, at the point of the sweep that has fewest."""
        ensemble, knots = self.question.ensemble, self.knots
        some = self.noise.states[:-1, :, : 32 * ensemble.points]
        states = start[:, None].repeat(some[0].size, axis=1)
        states[rows] = some.reshape(len(rows), -1)
        with np.errstate(all="ignore"):
            totals = np.nan_to_num(ensemble.network.rates(states, knots.repeat(some.shape[2]))).sum(axis=0)
        pace = np.median(totals.reshape(knots.size, -1, ensemble.points), axis=1).min(axis=1)
        return np.append(0.0, np.cumsum(pace[:-1] * np.diff(knots)))

    def fit(self, recipe: LearnedWeights, rng: np.random.Generator) -> Fitted:
        points, fits = self.question.ensemble.points, []
        for point in range(points):
            own = (
                each[..., point::points] for each in (self.noise.values, self.noise.states, self.statistics)
            )
            try:
                with np.errstate(all="ignore"):
                    fits.append(recipe.fit(Training(self.question, self.knots, *own), rng))
            except np.linalg.LinAlgError as error:
                raise NoControl from error
        return _Learned(self.question, self.knots, fits, self.events)


@dataclass(frozen=True)
class _PointFit:
    """For each knot: its basis, the coefficients (signal, time, term) for the times still to come, and a law.

    It `is_enough` if a closer fit would gain nothing.
    """

    signals: SignalSet
    times: int
    knots: Sequence[tuple[Basis, Floats, RestOfNoise | None]]
    is_enough: bool


@dataclass(frozen=True)
class _Learned(Fitted):
    question: Question
    knots: Floats
    fits: list[_PointFit]
    events: Floats | None  # of a typical path, by each knot

    def is_enough(self) -> bool:
        return all(fit.is_enough for fit in self.fits)

    def controls(self, methods: Sequence[Method]) -> list[Martingale]:
        question, rows = self.question, (relevant_counts(self.question), state_rows(self.question))
        return [
            _LearnedControl(
                question.ensemble.network,
                self.fits,
                self.knots,
                self.events if each.exact else None,
                question.times,
                *rows,
            )
            for each in methods
        ]


class _LearnedControl(Martingale[_PointFit]):
    def weigh(self, part: _PointFit, noise: Floats, states: Floats) -> Floats:
        signals = part.signals
        smooth = np.zeros((len(signals), part.times, states.shape[2]))
        passing = np.zeros((signals.sources.size, *smooth.shape[1:]))
        sources = signals.sources[:1] if len(signals) == 1 else signals.sources
        for knot, (basis, coefficients, law) in enumerate(part.knots):
            live = slice(-coefficients.shape[1], None)
            values, slopes = basis.evaluate(states[:, knot], noise[:, knot + 1] - noise[:, knot], bool(law))
            smooth[:, live] += (moves := coefficients @ slopes)
            if law:
                passing[:, live] += law.weigh((coefficients @ values)[sources], moves[sources])
        return signals.controls(smooth, passing)[None]

    def knot_cost(self) -> float:
        part = self.parts[0]
        if not part.knots:
            return 0.0
        basis, coefficients, _ = part.knots[len(part.knots) // 2]
        signals, times, terms = coefficients.shape
        own = (
            plan_costs.polynomial_terms(terms) if isinstance(basis, Polynomials) else plan_costs.NEURAL_TERMS
        )
        return own + plan_costs.weighing(terms, signals * times, part.signals.sources.size * times)
