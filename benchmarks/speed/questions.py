"""Sections that time peaks, scenarios and the long run."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

import vecssa as vs
from benchmarks.speed.answers import SCORE
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import interleave, print_table, timed
from tests.questions import TELEGRAPH

R = vs.Reaction
EPIDEMIC = vs.Model(
    {"S": 99_950, "I": 50, "R": 0}, [R("S + I -> 2 I", rate="beta / 1e5"), R("I -> R", rate=1)], {"beta": 2}
)
_WIDE = 2000  # exact paths from which the cost and the variance of plain sampling are measured


def _plain(statistic: object, beta: float) -> tuple[float, float]:
    """The seconds that an exact path of the epidemic takes in a wide block, and the variance of its statistic."""
    call = {"statistics": {"it": statistic}, "parameters": {"beta": beta}, "progress": False, "seed": 2}
    seconds, paths = timed(lambda: vs.simulate(EPIDEMIC, 60, paths=_WIDE, **call))
    return seconds / _WIDE, float(paths["it"].var())


def epidemic(settings: Settings) -> list[Check]:
    """An epidemic of 100,000 to within one case, against plain Direct(), projected from 2,000 of its paths."""
    ask = partial(vs.estimate, EPIDEMIC, times=np.inf, until="I == 0", atol=1, seed=1, progress=False)
    jobs = {
        "mean height of the peak": (vs.Maximum("I"), None, 10),
        "cases averted by 10% less transmission": ("R", {"beta": 1.8}, 30),
    }
    checks = []

    def rows() -> Iterator[list[object]]:
        for name, (statistic, baseline, least) in jobs.items():
            seconds, result = timed(partial(ask, statistic=statistic, baseline=baseline))
            sides = [_plain(statistic, beta) for beta in (2, *(baseline or {}).values())]
            plain = (SCORE * sum(np.sqrt(cost * variance) for cost, variance in sides)) ** 2
            checks.append(Check(f"Speed-up of the {name}", plain / seconds, "at least", least))
            yield [
                name,
                f"{float(result['estimate']):,.1f} ± 1",
                result.sizes["level"],
                seconds,
                plain,
                plain / seconds,
            ]

    print_table(["question", "estimate", "levels", "seconds", "Direct(), projected", "speed-up"], rows())
    return checks


def questions(settings: Settings) -> list[Check]:
    """What watching a maximum adds to an exact event, what a stopped path costs, and a steady state's seconds."""
    small = vs.Model({"S": 4950, "I": 50, "R": 0}, [R("S + I -> 2 I", rate=4e-4), R("I -> R", rate=1)])
    queue = vs.Model({"X": 0}, [R("-> X", rate=100), R("X ->", rate=1)])
    ratios = {}
    for name, (model, species, end) in {"epidemic": (small, "I", 10), "queue": (queue, "X", 20)}.items():
        run = partial(vs.estimate, model, times=end, paths=settings.paths, seed=1, progress=False)
        calls = {"plain": partial(run, species), "peak": partial(run, vs.Maximum(species))}
        ratios[f"A maximum over the last value: {name}"] = interleave(calls, settings.rounds, True).ratio(
            "peak", "plain"
        )
    passage = partial(vs.estimate, queue, vs.FirstPassage("X >= 100"), paths=10 * settings.paths, seed=1)
    calls = {"soon": partial(passage, 30), "late": partial(passage, 30_000)}
    ratios["A passage with a last time 1,000 times later"] = interleave(calls, settings.rounds).ratio(
        "late", "soon"
    )
    steady = partial(vs.estimate, TELEGRAPH, ["M", vs.Variance("M"), "M == 0"], np.inf, rtol=0.01, seed=1)
    seconds = interleave({"steady": steady}, settings.rounds).seconds("steady")
    checks = [Check(name, ratio, "at most", 1.5) for name, ratio in ratios.items()]
    checks.append(
        Check("Seconds for the telegraph gene's mean, variance and P(0) to 1%", seconds, "at most", 2)
    )
    print_table(["", "measured"], [(check.what, check.measured) for check in checks])
    return checks
