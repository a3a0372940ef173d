"""The one sequential driver: it allots paths among samplers until their sum is accurate enough."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from vecssa.errors import warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.allocation import allocate
from vecssa.estimators.moments import Moments
from vecssa.estimators.samplers import Sampler
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels.arrays import Floats

PILOT = 200  # paths on each level before any variance is believed
_UNSEEN = 2.0  # imagined samples, each as far out as the farthest seen, in every level's variance
_APART = 20  # a kurtosis from which a correction's outliers are taken for pairs that came apart
_MOST_BLOCKS = 512  # of one level in one round
_PATIENCE = 3e10  # counted work to spend on a relative accuracy for something that may be zero
_LONG = 3.6e12  # counted work that deserves a warning: about an hour


@dataclass
class Level:
    """A sampler, and all that is kept of its samples."""

    sampler: Sampler
    key: tuple[int, ...]  # of its random streams
    moments: Moments
    plain: Moments  # of the same samples without controls
    kept: list[Floats] = field(default_factory=list)
    work: float = 0.0
    trimmed: int = 0
    steps: float = 0.0

    @property
    def paths(self) -> int:
        return self.moments.count

    @property
    def cost(self) -> float:
        return max(self.work / max(self.paths, 1), 1.0)


Report = Callable[[Floats], Floats]


def _run_block(
    sampler: Sampler,
    report: Report | None,
    seed: int,
    key: tuple[int, ...],
    first: int,
    count: int,
    keep: int,
) -> tuple:
    """What a worker does. It sends back moments, and only the samples that are to be kept."""
    batch = sampler(stream(seed, *key, first), first, count)
    values = report(batch.values) if report else batch.values
    moments = plain = Moments.of(values)
    if batch.plain is not batch.values:
        plain = Moments.of(report(batch.plain) if report else batch.plain)
    kept = values[:, : max(0, keep - first)].copy()
    return moments, plain, kept, batch.work, batch.trimmed, batch.steps * count


class Driver:
    """`units` (output) says how far each output might move in an event too rare to have been seen.

    `report` turns a sampler's outputs into the driver's, where they differ.
    """

    def __init__(
        self,
        units: Floats,
        seed: int,
        runner: Runner,
        keep: int = 0,
        key: Sequence[int] = (Purpose.LEVELS,),
        report: Report | None = None,
    ):
        self.levels: list[Level] = []
        self.units, self.seed, self.runner, self.keep = units, seed, runner, keep
        self._key, self._report = tuple(key), report
        self._warned = False

    def add(self, sampler: Sampler) -> Level:
        nothing = Moments.empty(self.units.size)
        self.levels.append(Level(sampler, (*self._key, len(self.levels)), nothing, nothing))
        return self.levels[-1]

    def sample(self, wanted: Sequence[float] | Floats, in_the_end: Floats | None = None) -> None:
        """Bring each level up to its wanted number of paths. `in_the_end` tells the progress bar of more."""
        plan = []
        for level, total in zip(self.levels, wanted, strict=True):
            # Long paths go in narrower blocks, so that workers share them and a deadline loses little.
            width = min(level.sampler.width, max(level.sampler.width // 4, int(4e9 / level.cost), 1))
            blocks = split_evenly(level.paths, max(0, int(np.ceil(total)) - level.paths), width)
            plan += [((index + 0.5) / len(blocks), level, *block) for index, block in enumerate(blocks)]
        remaining = np.maximum((wanted if in_the_end is None else in_the_end) - np.asarray(wanted), 0)
        later = float(remaining @ [level.cost for level in self.levels])
        plan.sort(key=lambda entry: entry[0])  # levels advance together, in case time runs out
        tasks = [
            Task(
                _run_block,
                (level.sampler, self._report, self.seed, level.key, first, count, self.keep),
                count * level.cost,
            )
            for _, level, first, count in plan
        ]
        for (_, level, _, _), (moments, plain, kept, work, trimmed, steps) in zip(
            plan, self.runner.map(tasks, later), strict=False
        ):
            level.moments, level.plain, level.work = (
                level.moments + moments,
                level.plain + plain,
                level.work + work,
            )
            level.kept += [kept] * bool(kept.size)
            level.trimmed += trimmed
            level.steps += steps

    def reach(self, accuracy: Accuracy) -> bool:
        """Sample until the accuracy is met (thesis Algorithm 3.3). False if that was not possible."""
        if accuracy.paths is not None:
            wanted = np.array(accuracy.paths_by_level(len(self.levels)))
            while (self.paths < wanted).any() and not self.runner.stopped:
                self.sample(np.minimum(wanted, self._most_next_round()), wanted)
            return bool((self.paths >= wanted).all())
        self.sample([PILOT] * len(self.levels))
        while not self.runner.stopped:
            variance = self.guarded_variance()
            unmet = variance > accuracy.allowed_variance(self.mean)
            if not unmet.any():
                return True
            margin = accuracy.score * np.sqrt(variance)
            if accuracy.atol is None and accuracy.rmse is None:
                maybe_zero = np.abs(self.mean) <= margin
                spent = sum(level.work for level in self.levels)
                if maybe_zero[unmet].all() and (spent > _PATIENCE or self.paths.max() >= 1e7):
                    warn(
                        "The relative accuracy cannot be met, because the estimate cannot be told from zero. "
                        "Give an atol= as well."
                    )
                    return False
                margin = np.where(maybe_zero, margin, 0.0)  # how large the answer may yet turn out
            else:
                margin = np.zeros(margin.shape)
            allowed = accuracy.allowed_variance(np.abs(self.mean) + margin)
            self.sample(*self._next_round(allowed, bool(margin.any())))
        return False

    def _most_next_round(self) -> Floats:
        return self.paths + _MOST_BLOCKS * np.array([level.sampler.width for level in self.levels])

    def _next_round(self, allowed: Floats, in_doubt: bool) -> tuple[Floats, Floats]:
        """The paths to have after the next round, and in the end."""
        done, costs = self.paths, np.array([level.cost for level in self.levels])
        # Aim a little high: a further small round would run on narrow, slow blocks.
        spare = 1.02 + np.sqrt(2 / done)[:, None]
        wanted = done
        for _ in range(8):  # the guard shrinks as paths are added
            wanted = np.sqrt(
                wanted * allocate(spare * self._guarded(wanted), costs, done, allowed).clip(max=1e18)
            )
        if wanted @ costs > _LONG and not in_doubt and not self._warned:
            self._warned = True
            warn(
                f"This accuracy needs about {wanted.sum():.2g} paths, roughly {wanted @ costs / _LONG:.2g} hours on "
                "one core. Ctrl-C or max_seconds= returns the estimate so far."
            )
        in_the_end = wanted
        # A variance from few paths can be far too large, so a long way is not gone in one round.
        widths = np.array([level.sampler.width for level in self.levels])
        wanted = np.minimum(wanted, np.maximum(16 * done, done + widths))
        wanted = np.minimum(wanted, np.minimum(done * (4 if in_doubt else np.inf), self._most_next_round()))
        if not (wanted >= done + 1).any():
            wanted = done * 1.1
        return np.where(wanted >= done + 1, np.maximum(wanted, done * 1.02 + 16), done), in_the_end

    @property
    def paths(self) -> Floats:
        return np.array([float(level.paths) for level in self.levels])

    @property
    def mean(self) -> Floats:
        return np.sum(
            [level.moments.mean if level.paths else level.moments.variance for level in self.levels], axis=0
        )

    def silent(self) -> np.ndarray:
        """Where (level, output) no sample has differed from another, though one could."""
        return np.array([level.plain.second == 0 for level in self.levels]) & (self.units > 0)

    def _jumps(self) -> Floats:
        """The size, over (level, output), of the largest deviation that each level is taken to be capable of."""
        jumps = np.array([level.moments.largest_deviation for level in self.levels])
        seen = self.levels[0].plain.most - self.levels[0].plain.least
        fallback = np.where(seen > 0, np.minimum(seen, self.units), self.units)
        inherited = np.zeros(self.units.shape)
        for index, (level, silent) in enumerate(zip(self.levels, self.silent(), strict=True)):
            own = np.where(silent, np.maximum(fallback, jumps[index]), jumps[index])
            jumps[index] = np.maximum(own, inherited)
            if index:
                # Pairs that come apart on one level do so on finer ones too, as far but more rarely.
                fallback = own
                inherited = np.maximum(inherited, np.where(level.moments.kurtosis > _APART, 0.7 * own, 0.0))
        return jumps

    def _guarded(self, paths: Floats) -> Floats:
        """Each level's variance, allowing for large deviations that `paths` samples can miss.

        For a probability this is close to the Agresti-Coull interval. It adds about 1% to the half-width of a
        thousand normal samples, and much more where a few samples make up the variance, or none do.
        """
        variances = np.array([level.moments.variance for level in self.levels])
        few = 1 + 2.5 / (paths[:, None] - 1)  # Student's t, to first order
        return variances * few + _UNSEEN * self._jumps() ** 2 / paths[:, None]

    def guarded_variance(self) -> Floats:
        """The variance of the estimate that its interval is built from."""
        if self.paths.min() < 2:
            return np.full(self.units.shape, np.inf)
        return (self._guarded(self.paths) / self.paths[:, None]).sum(axis=0)

    def standard_error(self) -> Floats:
        """From the sample variances, except where there are none."""
        if self.paths.min() < 2:
            return np.full(self.units.shape, np.inf)
        plain = np.sum([level.moments.variance / level.paths for level in self.levels], axis=0)
        return np.sqrt(np.where(plain > 0, plain, self.guarded_variance()))
