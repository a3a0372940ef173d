"""How often the 95% interval holds the truth, over many seeds, on problems whose answers are known.

    python -m benchmarks.coverage               # every group
    python -m benchmarks.coverage questions     # just this one

It exits with 1 if any problem's share is under 92%, or if over 8% of its runs warn.
"""

from __future__ import annotations

import argparse
import sys
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from joblib import Parallel, delayed
from scipy import stats

import vecssa as vs
from benchmarks import question_coverage
from benchmarks.timing import print_table
from tests.known_answers import JUMPS, RARE, STEEP
from tests.laws import exact_law
from vecssa.estimators.controls.adjoint import AdjointWeights
from vecssa.estimators.planning.rival import left_out

R = vs.Reaction
LEAST = 0.92


def problems() -> dict[str, tuple[Callable[..., xr.Dataset], float]]:
    """Each is a call that lacks only its seed, and the truth."""
    queue = vs.Model({"X": 0}, [R("-> X", rate="k"), R("X ->", rate="mu")], {"k": 20, "mu": 1})
    filled = stats.poisson(20 * -np.expm1(-2))
    dimers = vs.Model({"A": 5, "B": 0}, [R("-> A", rate=2), R("2 A -> B", rate=0.5), R("B ->", rate=1)])
    dying = vs.Model({"X": 3}, [R("X -> 2 X", rate=1), R("X ->", rate=1.2)])
    switch = vs.Model({"X": 14}, [R("-> X", propensity="3 + 30 * X^4 / (15^4 + X^4)"), R("X ->", rate=1)])
    scarce = exact_law(dimers, "B", 2, limits={"A": 25, "B": 20}).mean()
    extinct = exact_law(dying, "X", 2, limits={"X": 150})
    bistable = exact_law(switch, "X", 3, limits={"X": 100}).mean()
    ladder = vs.Multilevel.geometric(0.5, 3, 1)
    common = vs.Multilevel(ladder.levels, vs.CommonProcess())
    controlled = vs.Multilevel(ladder.levels, control_variates=AdjointWeights(ladder.levels[1]))
    ask = partial(partial, vs.estimate, keep=0)
    return {
        "low counts, split ladder": (ask(dimers, "B", 2, atol=0.03, method=ladder), scarce),
        "low counts, R-leap ladder": (
            ask(dimers, "B", 2, atol=0.05, method=vs.Multilevel([vs.RLeap(4), vs.RLeap(1)])),
            scarce,
        ),
        "extinction, common-process ladder": (
            ask(dying, "X == 0", 2, atol=0.02, method=common),
            extinct.pmf(0),
        ),
        "extinction's skewed mean, automatic": (ask(dying, "X", 2, rtol=0.1), extinct.mean()),
        "bistable switch, split ladder": (ask(switch, "X", 3, atol=0.3, method=ladder), bistable),
        "bistable switch, ladder with controls": (ask(switch, "X", 3, atol=0.2, method=controlled), bistable),
        f"probability of {filled.sf(31):.1e}, automatic": (ask(queue, "X > 31", 2, rtol=0.4), filled.sf(31)),
        f"probability of {filled.sf(31):.1e}, ladder": (
            ask(queue, "X > 31", 2, atol=0.002, method=ladder),
            filled.sf(31),
        ),
        "time average, split ladder": (
            ask(queue, vs.TimeAverage("X"), 2, atol=0.1, method=ladder),
            20 - filled.mean() / 2,
        ),
        "variance": (ask(queue, vs.Variance("X"), 2, rtol=0.1), filled.var()),
        "first passage": (ask(queue, vs.FirstPassage("X >= 1"), 0.1, rtol=0.05), -np.expm1(-2) / 20),
        "sensitivity, step chosen": (
            partial(vs.sensitivity, queue, "X", 2, wrt="mu", atol=0.5),
            20 * (3 * np.exp(-2) - 1),
        ),
    }


def hard_problems() -> dict[str, tuple[Callable[..., xr.Dataset], float]]:
    """Rare jumps, steep derivatives and rare events."""
    found = {
        name: (partial(vs.estimate, m, s, t, keep=0, **more), x) for name, (m, s, t, more, x) in JUMPS.items()
    }
    for name, (model, statistic, time, more, truth) in STEEP.items():
        call = partial(
            vs.sensitivity, model, statistic, time, wrt=next(iter(model.parameters)), keep=0, **more
        )
        found[f"derivative: {name}"] = call, truth
    for name in ("queue", "isomers"):
        model, condition, time, truth = RARE[name]
        call = partial(vs.estimate, model, vs.Reached(condition), time, rtol=0.2, method=vs.Splitting())
        found[f"splitting: {name}"] = call, truth
    return found


GROUPS = {"means": problems, "questions": question_coverage.problems, "hard": hard_problems}


def _run(call: Callable[..., xr.Dataset], seed: int) -> tuple[float, float, bool]:
    # The master equation would solve these, and run no sampler.
    with warnings.catch_warnings(record=True) as caught, left_out():
        warnings.simplefilter("always", vs.VecssaWarning)
        result = call(seed=seed, progress=False)
    return float(result["estimate"]), float(result["half_width"]), bool(caught)


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("groups", nargs="*", help=f"any of {', '.join(GROUPS)} (default: all)")
    parser.add_argument("--seeds", type=int, default=400)
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.groups if name not in GROUPS]:
        parser.error(f"There is no group {unknown[0]!r}. Choose from {', '.join(GROUPS)}.")
    seeds, verdicts = range(options.seeds), []

    def rows() -> Any:
        for name, (call, truth) in (each for g in options.groups or GROUPS for each in GROUPS[g]().items()):
            values, widths, warned = np.array(Parallel(-1)(delayed(_run)(call, seed) for seed in seeds)).T
            held = np.mean(np.abs(values - truth) <= widths + 1e-12 * abs(truth))
            verdicts.append(bool(held >= LEAST and warned.mean() <= 1 - LEAST))
            yield name, f"{truth:.5g}", f"{held:.1%}", f"{warned.mean():.1%}", verdicts[-1]

    print_table(["problem", "truth", f"held, of {len(seeds)}", "warned", f"at least {LEAST:.0%}"], rows())
    return int(not all(verdicts))


if __name__ == "__main__":
    sys.exit(main())
