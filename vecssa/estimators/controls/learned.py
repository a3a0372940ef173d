"""Weights learned from pilot paths, for statistics that the rate equations do not follow.

Working back from the end, each knot fits V(x), the expected statistic from state x, by least squares on
`y = V(x) + grad V(x) . dM`. The last term is then taken out of y, so that earlier knots see less noise.
Polynomials fit a probability badly. So for a threshold on a formula they fit the formula, and the chance of
passing the threshold is taken to be normal about that fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.errors import whole_number
from vecssa.estimators.controls.base import Fitted, Martingale, NoControl, Weights
from vecssa.estimators.controls.basis import Basis
from vecssa.estimators.question import Question
from vecssa.estimators.statistics import Probe
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.observe.observers import Noise
from vecssa.methods.base import Method
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.expression import TIME, Call, Expression, Number, call, evaluate, parts_of, subtract

LARGEST = 48  # rows of the state


@dataclass(frozen=True, repr=False)
class LearnedWeights(Weights):
    paths: int = 2000
    knots: int = 256
    degree: int = 5

    def __post_init__(self) -> None:
        self._set(
            **{name: whole_number(getattr(self, name), name, 2) for name in ("paths", "knots", "degree")}
        )

    def fit(self, question: Question, rng: np.random.Generator) -> Fitted:
        ensemble, network = question.ensemble, question.ensemble.network
        if len(network.names) > LARGEST or not network.end:
            raise NoControl
        spacing = network.end / self.knots
        if isinstance(self.pilot, TauLeap):
            spacing = self.pilot.tau * np.ceil(spacing / self.pilot.tau - 1e-9)
        knots = np.append(np.arange(0, network.end * (1 - 1e-9), spacing), network.end)
        signals = _Signals(question, knots)
        fits, pace = [], np.full(knots.size, np.inf)
        for point in range(ensemble.points):
            paths = rng.integers(ensemble.own_paths or 1, size=self.paths + -self.paths % ensemble.points)
            noise, observers = Noise(network, knots, paths.size), question.observers(paths.size)
            state = ensemble.start(paths * ensemble.points + point)
            self.pilot.run(network, state, [noise, *filter(None, observers)], rng)
            with np.errstate(all="ignore"):
                fits.append(_Fit(signals, noise, question.values(observers), self.degree))
                some = noise.states[..., :100].reshape(len(state), -1)
                totals = network.rates(some, knots.repeat(some.shape[1] // knots.size)).sum(axis=0)
                pace = np.minimum(pace, np.median(totals.reshape(knots.size, -1), axis=1))
        return _Learned(question, knots, fits, np.append(0.0, np.cumsum(pace[:-1] * np.diff(knots))))


def _threshold(probe: Probe) -> tuple[Expression, float, float] | None:
    """For a statistic such as `D > 5000`: the formula, the threshold, and +1 for above or -1 for below."""
    node = probe.formula
    if probe.averaged or not isinstance(node, Call) or node.function not in ("lt", "le", "gt", "ge"):
        return None
    terms = parts_of(subtract(*node.arguments), "add")
    level = -sum(term.value for term in terms if isinstance(term, Number))
    formula = call("add", *[term for term in terms if not isinstance(term, Number)])
    strict = 1e-9 if node.function in ("gt", "le") else -1e-9
    return (
        formula,
        level + strict * max(1.0, abs(level) * 1e-3),
        1.0 if node.function in ("gt", "ge") else -1.0,
    )


def _regress(design: Floats, targets: Floats, orders: Floats) -> Floats:
    """Ridge least squares. High orders are damped, and more so in a noisy fit, lest they run wild in the tails."""
    gram, paths = design @ design.T, design.shape[1]
    means = targets.mean(axis=1, keepdims=True)
    centred = targets - means
    moments = design @ centred.T
    damping = np.diag(paths * (np.maximum(orders - 1, 0) ** 4 + 1e-4 * orders))
    first = np.linalg.solve(gram + 1e-7 * damping, moments)
    total = np.einsum("op,op->", centred, centred)
    unexplained = max(0.0, 1 - (first * moments).sum() / total) if total else 0.0
    coefficients = np.linalg.solve(gram + (1e-6 + 2e-3 * unexplained) * damping, moments).T
    coefficients[:, :1] += means
    return coefficients


class _Signals:
    """The quantities to fit, over (signal, time): thresholds on one formula share a signal."""

    def __init__(self, question: Question, knots: Floats) -> None:
        self.question, self.knots = question, knots
        self.last_knot: Integers = np.abs(knots[:, None] - question.times).argmin(axis=0)
        thresholds = [_threshold(probe) for probe in question.probes]
        keys = [found[0] if found else index for index, found in enumerate(thresholds)]
        self.sources = list(dict.fromkeys(keys))  # a formula, or the number of a statistic
        self.of_statistic = np.array([self.sources.index(key) for key in keys])
        self.thresholded = np.flatnonzero([found is not None for found in thresholds])
        self.levels, self.signs = (
            np.array([found[part] for found in thresholds if found]) for part in (1, 2)
        )

    def at_knots(self, formula: Expression, states: Floats) -> Floats:
        names = self.question.ensemble.network.names
        values = dict(zip(names, states, strict=True)) | {TIME.name: self.knots[:, None]}
        return np.nan_to_num(np.broadcast_to(evaluate(formula, values), states.shape[1:]))


class _Fit:
    """One sweep point's polynomials, knot by knot."""

    def __init__(self, signals: _Signals, noise: Noise, statistics: Floats, degree: int) -> None:
        self.signals = signals
        knots, times, probes = signals.knots, signals.question.times, signals.question.probes
        finals = np.zeros((len(signals.sources), *statistics.shape[1:]))
        flows = {}  # a time average gathers its value on the way, and only the part still to come is fitted
        for index, source in enumerate(signals.sources):
            if not isinstance(source, int):
                finals[index] = signals.at_knots(source, noise.states)[signals.last_knot]
            elif probes[source].averaged and (formula := probes[source].formula):
                values = signals.at_knots(formula, noise.states)
                flows[index] = (values[1:] + values[:-1]) / 2 * np.diff(knots)[:, None]
            else:
                finals[index] = statistics[source]
        watched = finals[signals.of_statistic[signals.thresholded]]
        whole = (watched == np.rint(watched)).all(axis=(1, 2))
        self.levels = np.where(whole, np.floor(signals.levels) + 0.5, signals.levels)[:, None, None]

        targets = finals.copy()
        self.knots: list[tuple[Basis, Floats, Floats, Floats]] = []
        for knot in range(signals.last_knot.max() - 1, -1, -1):
            live = slice(np.searchsorted(signals.last_knot, knot, "right"), None)
            for index, flow in flows.items():
                targets[index, live] += flow[knot] / times[live, None]
            y = targets[:, live].reshape(-1, targets.shape[2])
            state, increment = noise.states[:, knot], noise.values[:, knot + 1] - noise.values[:, knot]
            basis = Basis.around(state, increment, y, degree)
            values, slopes = basis.evaluate(state, increment)
            coefficients = _regress(values + slopes, y, basis.orders).reshape(len(targets), -1, len(values))
            moves = coefficients @ slopes
            targets[:, live] -= moves
            self.knots.insert(
                0, (basis, coefficients, *self._normal_laws(watched[:, live], coefficients @ values, moves))
            )

    def _normal_laws(self, finals: Floats, fitted: Floats, moves: Floats) -> tuple[Floats, Floats]:
        """For each threshold: the fit at which a firing matters most, and how far from it firings still do."""
        if not len(finals):
            return np.empty(0), np.empty(0)
        sources = self.signals.of_statistic[self.signals.thresholded]
        # A firing is a jump, so what counts is the slope part of the way along a typical one.
        jump = (moves**3).sum(axis=2, keepdims=True) / ((moves**2).sum(axis=2, keepdims=True) + 1e-300)
        fitted = fitted[sources, :, :1000]
        squares = (finals[..., :1000] - fitted) ** 2
        overall = squares.mean(axis=2, keepdims=True) + 1e-12
        reach = np.maximum(overall, 0.1 * fitted.var(axis=2, keepdims=True))
        nearness = np.exp(np.maximum(-0.5 * (fitted - self.levels) ** 2 / reach, -30))
        near = (squares * nearness).sum(axis=2, keepdims=True)
        spreads = np.sqrt((near + overall) / (nearness.sum(axis=2, keepdims=True) + 1))
        return self.levels - jump[sources] / 3, spreads

    def control(self, states: Floats, noise: Floats) -> Floats:
        """Over (statistic, time, lane), from a `Noise` observer's arrays."""
        signals, thresholded = self.signals, self.signals.thresholded
        smooth = np.zeros((len(signals.sources), signals.last_knot.size, states.shape[2]))
        passing = np.zeros((thresholded.size, *smooth.shape[1:]))
        sources = signals.of_statistic[thresholded]
        sources = sources[:1] if len(signals.sources) == 1 else sources
        for knot, (basis, coefficients, centres, spreads) in enumerate(self.knots):
            live = slice(-coefficients.shape[1], None)
            values, slopes = basis.evaluate(
                states[:, knot], noise[:, knot + 1] - noise[:, knot], bool(thresholded.size)
            )
            moves = coefficients @ slopes
            smooth[:, live] += moves
            if thresholded.size:
                density = (coefficients @ values)[sources] - centres
                density *= density
                density *= -0.5 / spreads**2
                np.exp(np.maximum(density, -40.0, out=density), density)
                density *= moves[sources]
                density /= spreads
                passing[:, live] += density
        controls = smooth[signals.of_statistic]
        controls[thresholded] = passing * (signals.signs[:, None, None] / np.sqrt(2 * np.pi))
        return controls


@dataclass(frozen=True)
class _Learned(Fitted):
    question: Question
    knots: Floats
    fits: list[_Fit]
    events: Floats  # of a typical path, by each knot

    def controls(self, methods: Sequence[Method]) -> list[Martingale]:
        return [_LearnedControl(self, method.exact) for method in methods]


class _LearnedControl(Martingale):
    reads_states = True

    def __init__(self, learned: _Learned, exact: bool) -> None:
        super().__init__(learned.question, learned.knots, exact, learned.events)
        self._fits = learned.fits

    def values(self, observer: Noise) -> Floats:
        points = len(self._fits)
        found = [
            fit.control(observer.states[..., point::points], observer.values[..., point::points])
            for point, fit in enumerate(self._fits)
        ]
        return np.stack(found, axis=-1).reshape(*found[0].shape[:2], -1)

    def knot_cost(self) -> float:
        fit = self._fits[0]
        if not fit.knots:
            return 0.0
        signals, times, terms = fit.knots[len(fit.knots) // 2][1].shape
        return 10 + terms * (2 + 0.1 * signals * times) + 3 * fit.levels.size * times
