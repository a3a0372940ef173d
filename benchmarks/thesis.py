"""Reproduce the thesis's case studies, and print each result beside the printed and the checked one.

    python -m benchmarks.thesis ladders         # case studies 1, 2 and 4 to 7
    python -m benchmarks.thesis sensitivities   # case studies 3, 8 and 9

No control variates are used. It exits with 1 if a value disagrees with the checked one.
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import xarray as xr
from scipy.stats import norm

import vecssa as vs
from benchmarks.cases import CASES, LOGISTIC_TIME_AVERAGE, SPATIAL_CASES, Case, SpatialCase
from benchmarks.race import LARGEST_GAP, horizon
from benchmarks.timing import machine, one_thread, print_table, timed

SPLIT, COMMON = vs.SplitPropensity(), vs.CommonProcess()
AVERAGE = replace(
    CASES["logistic"], statistic=vs.TimeAverage("A"), value=LOGISTIC_TIME_AVERAGE, variance=84.768
)


@dataclass(frozen=True)
class Study:
    """`printed` is the thesis's estimate to `half_width`, and `gain` its speed-up over its own direct method."""

    name: str
    case: Case
    method: vs.Multilevel
    half_width: float
    printed: float | None
    gain: float | None
    variances: Sequence[float] = ()


def _adaptive(*xis: float) -> vs.Multilevel:
    return vs.Multilevel([*map(vs.AdaptiveTauLeap, xis), vs.Direct()])


geometric, GENE = vs.Multilevel.geometric, CASES["gene_network"]
STUDIES = [
    Study("1, time average", AVERAGE, geometric(3 / 81, 3, 2), 0.1, 899.91, None),
    Study("1, A(3), R-leap", CASES["logistic"], vs.Multilevel([vs.RLeap(27), vs.RLeap(1)]), 1, 999.6, None),
    Study(
        "2, split", GENE, geometric(1 / 9, 3, 5), 1, 3714.23, 44, [1.03e6, 16287, 2667, 658, 196, 48.3, 38.8]
    ),
    Study("2, split, tuned", GENE, geometric(1 / 9, 3, 3), 1, None, 44),
    Study("2, common process", GENE, geometric(1 / 9, 3, 3, coupling=COMMON), 1, None, 60),
    Study("4", CASES["mapk"], geometric(250 / 16, 4, 3), 1, 2683.16, None, [15806, 536, 161, 32.5, 10.6]),
    Study("5", CASES["dimerisation"], _adaptive(0.18, 0.06, 0.02), 1, 20591.6, 27),
    Study("6", CASES["growth"], _adaptive(0.4, 0.1), 2.5, 1535.3, 137),
    Study("7", CASES["lotka_volterra"], geometric(3 / 4096, 4, 1, coupling=COMMON), 1, 783.4, 2.5),
]


def _gap(result: xr.Dataset, case: Case | SpatialCase) -> float:
    return float(
        abs(result["estimate"] - case.value) / np.hypot(result["standard_error"], case.standard_error)
    )


def _direct_seconds(case: Case, half_width: float) -> float:
    """Projected from the cost of an event on 10,000 paths, the known events and the known variance."""
    end = horizon(case.model, case.end, 5000)
    seconds, paths = timed(
        partial(vs.simulate, case.model, end, paths=10_000, species=[], seed=1, progress=False)
    )
    return (
        seconds
        / int(paths["steps"].sum())
        * case.events
        * case.variance
        * (norm.isf(0.025) / half_width) ** 2
    )


def ladders(looser: float) -> list[float]:
    """Each ladder to `looser` times the thesis's half-width. Direct's time is projected."""
    gaps, levels = [], []

    def rows() -> Iterator[list[object]]:
        for study in STUDIES:
            case, atol = study.case, looser * study.half_width
            call = partial(vs.estimate, case.model, case.statistic, case.end, atol=atol, method=study.method)
            seconds, result = timed(partial(call, seed=1, progress=False))
            gaps.append(_gap(result, case))
            for variances, source in (
                (result["level_variance"].values, "ours"),
                (study.variances, "printed"),
            ):
                levels.extend(
                    [(study.name, source, ", ".join(f"{v:.3g}" for v in variances))] * bool(len(variances))
                )
            values = (
                f"{float(result['estimate']):.2f} ± {atol:g}",
                str(study.printed or "–"),
                f"{case.value:.2f}",
            )
            yield [study.name, *values, seconds, _direct_seconds(case, atol) / seconds, study.gain]

    print_table(
        ["case study", "ours", "printed", "checked", "seconds", "gain over Direct", "thesis's gain"], rows()
    )
    print_table(["case study", "", "level variances"], levels)
    return gaps


def sensitivities(pairs: int) -> list[float]:
    """The variance is that of the difference between the two sides, before it is divided by the step."""
    gaps = []

    def rows() -> Iterator[list[object]]:
        for name, case in SPATIAL_CASES.items():
            for coupling in (SPLIT, COMMON, vs.GroupedSampling(), vs.MultiChoice(67)):
                if (printed := case.printed.get(type(coupling).__name__)) is None:
                    continue
                keywords = {
                    "wrt": case.wrt,
                    "step": case.step,
                    "paths": pairs,
                    "coupling": coupling,
                    "seed": 1,
                }
                result = vs.sensitivity(case.model, case.statistic, case.end, progress=False, **keywords)
                gaps.append(_gap(result, case))
                variance = float(result["level_variance"][0]) * case.step**2
                error = variance * np.sqrt((float(result["level_kurtosis"][0]) - 1) / pairs)
                derivative = f"{float(result['estimate']):.0f} ± {float(result['half_width']):.0f}"
                yield [name, repr(coupling), derivative, case.value, f"{variance:.0f} ({error:.0f})", printed]

    print_table(["case study", "coupling", "derivative", "checked", "variance (s.e.)", "printed"], rows())
    return gaps


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("part", nargs="?", choices=["ladders", "sensitivities"], help="default: both")
    parser.add_argument("--looser", type=float, default=1, help="a multiple of the thesis's half-widths")
    parser.add_argument("--pairs", type=int, default=600, help="for each sensitivity")
    options = parser.parse_args(arguments)
    print(machine())
    with one_thread():
        gaps = ladders(options.looser) if options.part != "sensitivities" else []
        gaps += sensitivities(options.pairs) if options.part != "ladders" else []
    print(f"The largest gap from a checked value is {max(gaps):.1f} standard errors.")
    return int(not max(gaps) < LARGEST_GAP)


if __name__ == "__main__":
    sys.exit(main())
