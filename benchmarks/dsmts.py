"""The SBML Discrete Stochastic Model Test Suite (Evans, Gillespie and Wilkinson 2008), by its own rule.

    python -m benchmarks.dsmts                      # 39 cases, both exact methods, 10,000 paths each
    python -m benchmarks.dsmts 1 28 33 --paths 1000 --method Direct

At each time, the mean's score Z must lie within (-3, 3) and the variance's score Y within (-5, 5). Chance
breaks that now and then, and in runs, since the times share their paths. The suite accepts one failing
point in a case, and beyond that asks whether the failures recur. So a case with more is run once more, on
fresh paths, and fails if more than one point fails both times.

Y assumes normal counts. Where the kurtosis makes its spread more than twice what it assumes (late in case 3,
as the suite's guide warns), a recurring failure is judged again by its true spread, and the row says so.
"""

from __future__ import annotations

import argparse
import csv
import sys
import time
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import vecssa as vs
from benchmarks.published import SHARED

FOLDER = SHARED / "dsmts"
CASES = range(1, 40)
METHODS = ("Direct", "NextReaction")
MEAN_LIMIT, VARIANCE_LIMIT = 3, 5


@dataclass(frozen=True)
class Case:
    model: vs.Model
    times: np.ndarray
    means: dict[str, np.ndarray]
    deviations: dict[str, np.ndarray]


@dataclass(frozen=True)
class Failures:
    """Which points fail, over (species, time)."""

    mean: np.ndarray
    variance: np.ndarray
    heavy_tailed: np.ndarray  # the variance fails, but is within range of its true spread

    def __str__(self) -> str:
        return f"{self.mean.sum()} Z, {self.variance.sum()} Y"

    @property
    def count(self) -> int:
        return int(self.mean.sum() + self.variance.sum())


def load_case(number: int, level: str = "l3v2", folder: Path = FOLDER) -> Case:
    stem = folder / f"{number:05}" / f"{number:05}"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vs.VecssaWarning)  # case 11 means its concentrations
        model = vs.load_model(f"{stem}-sbml-{level}.xml")
    with open(f"{stem}-results.csv", newline="") as file:
        rows = list(csv.DictReader(file))
    columns = {name.strip(): np.array([float(row[name]) for row in rows]) for name in rows[0]}
    names = [name.removesuffix("-mean") for name in columns if name.endswith("-mean")]
    means, deviations = ({name: columns[f"{name}-{kind}"] for name in names} for kind in ("mean", "sd"))
    return Case(model, next(iter(columns.values())), means, deviations)


def failures(case: Case, method: object, paths: int, seed: int, **keywords: object) -> Failures:
    result = vs.simulate(case.model, case.times, paths=paths, method=method, seed=seed, **keywords)
    rows = []
    for name, mean in case.means.items():
        deviation = case.deviations[name]
        errors = result[name].transpose("path", "time").values - mean
        certain = deviation == 0
        scaled = errors / np.where(certain, 1, deviation)
        z = np.sqrt(paths) * scaled.mean(axis=0)
        y = np.sqrt(paths / 2) * ((scaled**2).mean(axis=0) - 1)
        spread = (scaled**2).std(axis=0) / np.sqrt(2)  # of Y: 1 for normal counts
        bad_mean = np.where(certain, errors.any(axis=0), np.abs(z) >= MEAN_LIMIT)
        bad_variance = ~certain & (np.abs(y) >= VARIANCE_LIMIT)
        rows.append(
            (bad_mean, bad_variance, bad_variance & (spread > 2) & (np.abs(y) < VARIANCE_LIMIT * spread))
        )
    return Failures(*np.array(rows).swapaxes(0, 1))


def judge(case: Case, method: object, paths: int, seed: int, **keywords: object) -> tuple[bool, str]:
    """Whether the case passes, and the failing points in words."""
    first = failures(case, method, paths, 2 * seed, **keywords)
    if first.count <= 1:
        return True, str(first)
    again = failures(case, method, paths, 2 * seed + 1, **keywords)
    both = first.variance & again.variance
    excused = int((both & first.heavy_tailed & again.heavy_tailed).sum())
    recurring = int((first.mean & again.mean).sum() + both.sum())
    remark = f" ({excused} within the true spread of Y)" if excused else ""
    return recurring - excused <= 1, f"{first}; again {again}; {recurring} recur{remark}"


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", type=int, help="case numbers from 1 to 39 (default: all)")
    parser.add_argument("--method", choices=METHODS, help="just this one (default: both)")
    parser.add_argument("--paths", type=int, default=10_000)
    parser.add_argument("--level", choices=("l3v2", "l2v4"), default="l3v2", help="which SBML file to read")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--folder", type=Path, default=FOLDER, help="where the suite's stochastic cases are")
    options = parser.parse_args()
    if not options.folder.is_dir():
        parser.error(
            f"{options.folder} is missing. Point --folder at cases/stochastic of the SBML Test Suite."
        )
    if not set(options.cases) <= set(CASES):
        parser.error("The cases run from 1 to 39.")
    verdicts = []
    print(f"case  method        verdict  seconds  failing points ({options.paths:,} paths)")
    for number in options.cases or CASES:
        case = load_case(number, options.level, options.folder)
        for name in [options.method] if options.method else METHODS:
            start = time.perf_counter()
            seed = 1000 * options.seed + 10 * number + METHODS.index(name)  # many cases share one law
            method = getattr(vs, name)()
            passed, points = judge(case, method, options.paths, seed, workers=options.workers, progress=False)
            verdicts.append(passed)
            verdict, seconds = "pass" if passed else "FAIL", time.perf_counter() - start
            print(f"{number:4}  {name:12}  {verdict:7}  {seconds:7.1f}  {points}", flush=True)
    print(f"{sum(verdicts)} of {len(verdicts)} pass")
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
