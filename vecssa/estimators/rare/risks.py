"""How far each hazard would move the answer, and what the interval must allow for that."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from vecssa.errors import ModelError, SimulationError
from vecssa.estimators.moments import Moments
from vecssa.estimators.question import Question
from vecssa.estimators.rare.hazards import LARGEST, STRAY, Hazard, find_hazards
from vecssa.estimators.rare.snapshots import Snapshots
from vecssa.kernels.arrays import Floats, Mask
from vecssa.kernels.observe.observers import Observers
from vecssa.kernels.observe.span import Rest
from vecssa.kernels.observe.step_limit import StepLimit, TooManySteps
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.hybrid import Deterministic

UNSEEN = 2.0  # how often something may be expected in a sample that has not shown it
_EXACT_LANES = 32
_FAILURES = (ModelError, SimulationError, TooManySteps, TypeError)


@dataclass(frozen=True)
class RiskShare:
    """How much of a hazard's effect may show in a level: for those of `scarce` counts, and for the `rest`."""

    scarce: float = 1.0
    rest: float = 1.0


@dataclass(frozen=True)
class Risks:
    """Each hazard's `chances` and `effects` over (hazard, output). `unknown` names any whose effect was not found."""

    causes: Sequence[str]
    measured: Mask
    scarce: Mask
    chances: Floats
    effects: Floats
    unknown: str = ""

    @classmethod
    def none(cls, outputs: int, unknown: str = "") -> Risks:
        return cls(
            [], np.zeros(0, bool), np.zeros(0, bool), np.zeros((0, outputs)), np.zeros((0, outputs)), unknown
        )

    def without_strays(self) -> Risks:
        """For samples without controls, whose own variance shows how far paths go."""
        kept = np.array([cause != STRAY for cause in self.causes], bool)
        causes = [cause for cause in self.causes if cause != STRAY]
        return Risks(
            causes,
            self.measured[kept],
            self.scarce[kept],
            self.chances[kept],
            self.effects[kept],
            self.unknown,
        )

    def _by_hazard(self, paths: Floats, shown: Floats) -> Floats:
        """A hazard adds its variance over `paths` to a mean's, but while unseen no more than its squared bias."""
        measured = self.measured[:, None]
        chances = np.where(measured, self.chances, np.minimum(self.chances, UNSEEN / paths))
        variances, expected = chances * self.effects**2, chances * paths
        # Its effect may be overstated, so after a thousand sightings the samples have the last word.
        seen = (expected > 1000) | ((expected > 10) & (2 * shown > variances))
        return np.where(seen, 0.0, variances / paths * np.minimum((1 + 3 * measured) * expected, 1.0))

    def squared_error(self, paths: Floats, shown: Floats, share: RiskShare) -> Floats:
        """What they may add to that of a mean of `paths` samples, whose variance without controls is `shown`."""
        if not self.causes:
            return np.zeros(shown.shape)
        errors = self._by_hazard(paths, shown) * np.where(self.scarce, share.scarce, share.rest)[:, None] ** 2
        return errors[self.measured].sum(axis=0) + errors[~self.measured].max(axis=0, initial=0.0)

    def worst(self, paths: Floats, shown: Floats, output: int) -> str:
        """The hazard that matters most to an output, and its effect, in words."""
        hazard = int(self._by_hazard(paths, shown)[:, output].argmax())
        return f"{self.causes[hazard]}, which would move a sample by about {self.effects[hazard, output]:.2g}"


def assess(
    question: Question,
    snapshots: Snapshots,
    plain: Moments,
    steps: float,
    strays: bool,
    rng: np.random.Generator,
) -> Risks:
    """Force each hazard. The first paths gave `plain` reported outputs, in `steps` steps each."""
    network, outputs = question.ensemble.network, plain.mean.size
    hazards = find_hazards(network, snapshots, strays) if question.horizon else []
    if not hazards:
        return Risks.none(outputs)
    effects = None
    if network.counted <= LARGEST:
        with suppress(*_FAILURES):
            effects = _effects(question, hazards, Deterministic(1e-3), 2000, rng)
    if effects is None:
        whole = [each for each in hazards if not (each.after[: network.counted] % 1).any()]
        if not (hazards := [each for each in whole if not (each.before[: network.counted] % 1).any()]):
            return Risks.none(outputs)
        copies = max(1, _EXACT_LANES // len(hazards))
        try:
            found = _effects(question, hazards * copies, Direct(), 20_000 + 4 * steps, rng)
        except _FAILURES:
            return Risks.none(outputs, next((each.cause for each in hazards if each.measured), ""))
        beyond_noise = np.where(found > 7 * np.sqrt(plain.variance), found, 0.0)
        effects = np.sqrt(np.mean(beyond_noise.reshape(copies, -1, outputs) ** 2, axis=0))
    measured = np.array([each.measured for each in hazards])
    # A control follows a path that strays, unless it ends up much further out than it began.
    followed = np.array([[each.cause == STRAY] for each in hazards]) & (effects < 4 * plain.largest_deviation)
    effects *= ~followed & (question.reported_units() > 0)
    _, points, times = question.shape
    chances = np.array([np.tile(each.chance.repeat(times), outputs // (points * times)) for each in hazards])
    scarce, matters = np.array([each.scarce for each in hazards]), (chances * effects).any(axis=1)
    causes = [each.cause for each, kept in zip(hazards, matters, strict=True) if kept]
    return Risks(causes, measured[matters], scarce[matters], chances[matters], effects[matters])


def _effects(
    question: Question, hazards: list[Hazard], method: Method, most_steps: float, rng: np.random.Generator
) -> Floats:
    """Over (hazard, reported output), by running on from before and after each."""
    network, points = question.ensemble.network, question.ensemble.points
    # A statistic that compares the paths of a block must find most of them as usual.
    usual = 1 if question.fewest_paths == 1 else 7
    before = np.tile(np.hstack([each.before for each in hazards]), 1 + usual)
    state, observers = before.copy(), question.observers(before.shape[1])
    state[:, : len(hazards) * points] = np.hstack([each.after for each in hazards])
    method.check(network)
    # Until its hazard, a lane is shown standing still, so that earlier readings do not differ.
    waiting = Rest(network, np.arange(state.shape[1]), before)
    waiting.stop = np.tile(np.repeat([each.time for each in hazards], points), 1 + usual)
    waiting.start = np.zeros(waiting.stop.size)
    (watching := Observers(filter(None, observers))).observe(waiting)
    method.start(network, state, rng, waiting.stop).finish([watching, StepLimit(most_steps)])
    values = question.by_output(question.values(observers))
    change = values[:, : len(hazards)] - values[:, len(hazards) : 2 * len(hazards)]
    return np.abs(question.reported(change)).T
