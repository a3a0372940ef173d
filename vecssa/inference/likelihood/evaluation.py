"""Finds the likelihoods of draws from the priors' scores in blocks, and counts what that costs."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np

from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.inference.likelihood.ledger import Dropping, FilterSettings, LikelihoodAlgorithm
from vecssa.inference.likelihood.weighted import Evaluated
from vecssa.inference.priors import Priors
from vecssa.kernels.arrays import Floats


@dataclass
class SamplingRound:
    """What a round aimed at and what it spent."""

    power: float
    particles: int
    counts: Counter[str] = field(default_factory=Counter)


class Evaluator:
    """`stopped` says what cut the call short. `complaints` are of laws whose arguments were out of range."""

    def __init__(self, priors: Priors, runner: Runner, seed: int, max_paths: float) -> None:
        self.priors, self.max_paths, self._runner, self._seed = priors, max_paths, runner, seed
        self.rounds: list[SamplingRound] = []
        self.stopped: str | None = None
        self.complaints: list[str] = []
        self.work_per_particle, self._keys = 0.0, 0

    def total(self, name: str) -> int:
        return sum(each.counts[name] for each in self.rounds)

    def stream(self) -> np.random.Generator:
        self._keys += 1
        return stream(self._seed, Purpose.INFERENCE, self._keys)

    def __call__(
        self,
        algorithm: LikelihoodAlgorithm,
        effort: FilterSettings,
        scores: Floats,
        ratios: Floats | None = None,
        dropping: Dropping | None = None,
    ) -> Evaluated | None:
        """Those of the draws that are valid and not dropped. Without `ratios` they are a test, and no tries."""
        paths_each, count = algorithm.paths_per_point(effort), scores.shape[1]
        if count * paths_each > (left := self.max_paths - self.total("paths")):
            count, self.stopped = max(int(left // paths_each), 0), "max_paths"
        self._keys += 1
        tasks, logs = [], np.zeros(count) if ratios is None else ratios
        for first, size in split_evenly(0, count, algorithm.block_size(effort)):
            some = slice(first, first + size)
            arguments = (
                self.priors,
                algorithm,
                scores[:, some],
                logs[some],
                effort,
                dropping and dropping.take(some),
            )
            tasks.append(Task(_run_block, (*arguments, self._seed, (self._keys, first)), size))
        parts, spent = [], Counter[str]()
        for part, counts in self._runner.map(tasks):
            parts.append(part)
            spent.update(counts)
            self.complaints = self.complaints or part.ledger.complaints
        spent["paths"] = spent["tries"] * paths_each
        self.work_per_particle = spent["work"] / max(spent["tries"] * effort.particles, 1)
        self.rounds[-1].counts.update({n: spent[n] for n in ("paths", "work")} if ratios is None else spent)
        self.stopped = self._runner.stopped or self.stopped
        return Evaluated.join(parts) if parts else None


def _run_block(
    priors: Priors,
    algorithm: LikelihoodAlgorithm,
    scores: Floats,
    ratios: Floats,
    effort: FilterSettings,
    dropping: Dropping | None,
    seed: int,
    key: tuple[int, ...],
) -> tuple[Evaluated, dict[str, float]]:
    values, rng = priors.values(scores), stream(seed, Purpose.INFERENCE, *key)
    valid = np.flatnonzero(priors.valid(values))
    with priors.blamed():
        ledger = algorithm.run(
            priors.points(values[:, valid]), effort, rng, dropping and dropping.take(valid)
        )
    kept = np.flatnonzero(ledger.boosts > -np.inf)
    draws = Evaluated(scores[:, valid], values[:, valid], ratios[valid], ledger, ratios.size).take(kept)
    counts = {"tries": ratios.size, "invalid": ratios.size - valid.size, "dropped": valid.size - kept.size}
    draws = replace(draws, ledger=replace(draws.ledger, complaints=ledger.complaints))
    return draws, counts | {"work": ledger.work.sum()}
