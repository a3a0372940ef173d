"""What the estimating verbs share: reading statistics and methods, and naming the result's dimensions."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from vecssa.errors import ModelError
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.question import Question
from vecssa.kernels.arrays import Floats
from vecssa.kernels.ensemble import Ensemble
from vecssa.methods.base import Method
from vecssa.results.labels import shared_coords
from vecssa.verbs.arguments import read_choice


def read_question(statistic: object, ensemble: Ensemble, times: Floats) -> Question:
    if isinstance(statistic, Mapping) and not statistic:
        raise ModelError("The dict of statistics is empty. Give at least one, as in {'dimers': 'D'}.")
    return Question(
        ensemble, times, list(statistic.values()) if isinstance(statistic, Mapping) else [statistic]
    )


def read_ladder(method: object) -> Multilevel:
    """Plain Monte Carlo is a ladder of one level."""
    chosen: Any = read_choice(method, (Method, Multilevel), "method", "vs.Direct() or vs.Multilevel([...])")
    return chosen if isinstance(chosen, Multilevel) else Multilevel([chosen])


def output_layout(
    statistic: object, ensemble: Ensemble, times: Floats
) -> tuple[dict[str, int], dict[str, Any]]:
    """The sizes of the dimensions that a question's outputs run over, and their coordinates."""
    coords = {name: coord for name, coord in shared_coords(ensemble, times).items() if "path" not in coord[0]}
    sizes = {**ensemble.sweep, **({"time": times.size} if times.ndim else {})}
    if isinstance(statistic, Mapping):
        return {"statistic": len(statistic), **sizes}, {"statistic": list(map(str, statistic)), **coords}
    return sizes, coords
