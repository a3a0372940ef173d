"""The section that times every derivative from one set of paths."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

import vecssa as vs
from benchmarks.published import published
from benchmarks.race import LARGEST_GAP
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import print_table, timed
from tests.known_answers import DERIVATIVES

_MODELS = "heat-shock-level1", "tcr-signalling-bionetgen"


def derivatives(settings: Settings) -> list[Check]:
    """All elasticities of a published model to ± 0.02, beside the largest alone, and known derivatives to 1%."""
    checks, known = [], published()
    ask = partial(vs.sensitivity, seed=1, progress=False)
    ask(vs.examples.gene_network(), "D", 0.1, paths=100)  # imports are not timed

    def rows() -> Iterator[list[object]]:
        for each in (known[name] for name in _MODELS if name in known):
            species = max(each.deviations, key=each.deviations.__getitem__)
            call = partial(ask, each.load(), species, each.end_time, relative=True, atol=0.02)
            seconds, result = timed(call)
            seconds = seconds if result["converged"] else math.nan
            one = timed(partial(call, wrt=str(abs(result["estimate"]).idxmax().values)))[0]
            checks.append(Check(f"Seconds for all elasticities: {each.name}", seconds, "at most", 15))
            checks.append(Check(f"All elasticities over one: {each.name}", seconds / one, "at most", 5))
            yield [each.name, result.sizes["parameter"], int(result["level_paths"].max()), seconds, one]
        for name, (model, statistic, end, truth) in DERIVATIVES.items():
            seconds, result = timed(partial(ask, model, statistic, end, rtol=0.01))
            is_right = np.all(abs(result["estimate"] - truth) <= LARGEST_GAP / 2 * result["half_width"])
            checks.append(
                Check(f"Seconds for derivatives: {name}", seconds if is_right else math.nan, "at most", 3)
            )
            yield [name, truth.size, int(result["level_paths"].max()), seconds, None]

    print_table(["model", "parameters", "paths", "seconds", "seconds for one"], rows())
    return checks
