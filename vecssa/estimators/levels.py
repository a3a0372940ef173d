"""One level of an estimate: its sampler, and all that is kept of its samples."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from vecssa.estimators.moments import Moments
from vecssa.estimators.rare.risks import RiskShare
from vecssa.estimators.rare.snapshots import Snapshots
from vecssa.estimators.samplers import Sampler, Samples
from vecssa.kernels.arrays import Floats, Integers

PILOT = 200  # paths from which a level's variance is believed with nothing else to go by
FEWEST = 32  # paths of a level whose variance something else bounds

KEPT = ("samples", "plain_samples", "coarse_samples")

Report = Callable[[Floats], Floats]


@dataclass(frozen=True)
class BlockSummary:
    """What a worker sends back: moments with and without controls, and only the samples that are to be kept.

    `kept` is over (kind, output, path). Its kinds are those of `KEPT`.
    """

    paths: int
    moments: Moments
    plain: Moments
    kept: Floats
    work: float
    trimmed: int
    steps: float
    snapshots: Snapshots | None

    @classmethod
    def of(cls, samples: Samples, report: Report | None, keep: int) -> BlockSummary:
        reported = report or (lambda rows: rows)
        values = uncontrolled = reported(samples.values)
        moments = plain = Moments.of(values)
        if samples.plain is not samples.values:
            plain = Moments.of(uncontrolled := reported(samples.plain))
        first, steps = slice(max(0, keep)), samples.steps * samples.paths
        kept = np.full((len(KEPT), *values[:, first].shape), np.nan)
        kept[0], kept[1] = values[:, first], uncontrolled[:, first]
        if samples.coarse is not None and kept.size:
            kept[2] = reported(samples.coarse[:, first])
        return cls(
            samples.paths, moments, plain, kept, samples.work, samples.trimmed, steps, samples.snapshots
        )

    def among(self, places: Integers, outputs: int) -> BlockSummary:
        """The same at these places among more outputs."""
        kept = np.full((len(KEPT), outputs, self.kept.shape[2]), np.nan)
        kept[:, places] = self.kept
        moments, plain = self.moments.among(places, outputs), self.plain.among(places, outputs)
        return replace(
            self, moments=moments, plain=plain, kept=kept, steps=self.steps * places.size / outputs
        )


@dataclass
class SampledLevel:
    """`paths` counts the path numbers used. A point of a sweep that needs fewer paths sits some of them out.

    `share_of_last` is the most that its variance can be, as a share of the level before's, or 0 if that says
    nothing. `risk_share` is how much of a rare event's effect may show in it. A deadline can make it begin with
    `most_at_first` paths.
    """

    sampler: Sampler
    key: tuple[int, ...]  # of its random streams
    moments: Moments
    plain: Moments  # of the same samples without controls
    first_paths: int = PILOT
    share_of_last: float = 0.0
    risk_share: RiskShare = field(default_factory=RiskShare)
    most_at_first: int | None = None
    paths: int = 0
    kept: list[Floats] = field(default_factory=list)
    work: float = 0.0
    trimmed: int = 0
    steps: float = 0.0
    snapshots: Snapshots | None = None

    @property
    def cost(self) -> float:
        """Of a path at every point of the sweep."""
        return max(self.work / max(float(self.moments.count.mean()), 1.0), 1.0)

    def latency(self, paths: float) -> float:
        """The overhead of NumPy's calls on that many more paths."""
        blocks = np.ceil(paths / self.sampler.width)
        return float(blocks * self.steps / max(self.paths, 1) * self.sampler.step_latency)

    def by_point(self, values: Floats) -> Floats:
        """The greatest of `values` (..., output) at each point of the sweep."""
        _, points, times = self.sampler.question.shape
        return values.reshape(*values.shape[:-1], -1, points, times).max(axis=(-3, -1))

    def add(self, block: BlockSummary) -> None:
        self.moments, self.plain = self.moments + block.moments, self.plain + block.plain
        self.kept += [block.kept] * bool(block.kept.size)
        self.paths += block.paths
        self.work += block.work
        self.trimmed += block.trimmed
        self.steps += block.steps
        self.snapshots = self.snapshots or block.snapshots
