"""Sections on questions that plain paths cannot answer: many digits, and tiny probabilities."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

import vecssa as vs
from benchmarks.race import LARGEST_GAP
from benchmarks.speed.checks import Check, Settings
from benchmarks.speed.jobs import SCORE, gains_on_jobs, seconds_per_path
from benchmarks.timing import print_table, timed
from tests.known_answers import ENDLESS, RARE

_SMALL = "schloegl", "seir", "michaelis-menten-molar"


def solved(settings: Settings) -> list[Check]:
    """Rare events and the long run to five digits with no method named, and one-minute jobs on small models."""
    questions = {name: (m, vs.Reached(c), {"times": t}, truth) for name, (m, c, t, truth) in RARE.items()}
    questions |= {
        name: (m, s, {"times": np.inf, **more}, truth) for name, (m, s, more, truth) in ENDLESS.items()
    }
    vs.estimate(vs.examples.schloegl(), "X", np.inf, rtol=0.01)  # imports are not timed
    times = []

    def rows() -> Iterator[list[object]]:
        for name, (model, statistic, keywords, truth) in questions.items():
            call = partial(vs.estimate, model, statistic, rtol=1e-5, seed=1, progress=False, **keywords)
            seconds, result = timed(call)
            times.append(seconds if np.allclose(result["estimate"], truth, rtol=2e-5, atol=0) else math.nan)
            yield [name, result.attrs.get("states"), times[-1]]

    print_table(["question", "states", "seconds"], rows())
    gains = gains_on_jobs(60, "one-minute", _SMALL)
    return [
        Check("Seconds for five digits, at worst", float(np.max(times)), "at most", 1),
        Check("Gain on the one-minute job of a small model, at worst", float(np.min(gains)), "at least", 100),
    ]


def rare(settings: Settings) -> list[Check]:
    """Splitting() to ± 10%, against plain Direct(), projected. The gene network's method is left to the planner."""
    problems = {name: (m, vs.Reached(c), t, truth, vs.Splitting()) for name, (m, c, t, truth) in RARE.items()}
    problems["gene network, D > 11,000"] = vs.examples.gene_network(), "D > 11000", 1, None, None
    checks = []

    def rows() -> Iterator[list[object]]:
        for name, (model, statistic, end, truth, method) in problems.items():
            call = partial(
                vs.estimate, model, statistic, end, rtol=0.1, method=method, seed=1, progress=False
            )
            seconds, result = timed(call)
            chance = float(result["estimate"])
            is_right = (
                result["converged"]
                and abs(chance - (truth or chance)) < LARGEST_GAP * result["standard_error"]
            )
            plain = seconds_per_path(model, end) * (SCORE / 0.1) ** 2 / chance if is_right else math.nan
            checks.append(
                Check(f"Seconds for a rare event: {name}", seconds, "at most", 30 if truth else 120)
            )
            checks.append(Check(f"Speed-up for a rare event: {name}", plain / seconds, "at least", 300))
            yield [name, chance, truth, seconds, plain / seconds]

    print_table(["event", "estimate", "truth", "seconds", "speed-up"], rows())
    return checks
