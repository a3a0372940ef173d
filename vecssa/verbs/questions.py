"""What the estimating verbs share: reading statistics and methods, and naming the result's dimensions."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

from vecssa.errors import ModelError
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.question import Question
from vecssa.estimators.statistics import InVoxel, TimeAverage
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.methods.base import Method
from vecssa.model.expression import Expression
from vecssa.results.labels import shared_coords, space_coords
from vecssa.verbs.arguments import read_choice


def read_question(statistic: object, ensemble: Ensemble, times: Floats) -> Question:
    if isinstance(statistic, Mapping) and not statistic:
        raise ModelError("The dict of statistics is empty. Give at least one, as in {'dimers': 'D'}.")
    if (local := _of_one_voxel(statistic, ensemble)) is not None:
        voxels = range(math.prod(ensemble.space.values()))
        return Question(ensemble, times, [InVoxel(statistic, local, voxel) for voxel in voxels])
    return Question(
        ensemble, times, list(statistic.values()) if isinstance(statistic, Mapping) else [statistic]
    )


def _of_one_voxel(statistic: object, ensemble: Ensemble) -> Expression | None:
    """A formula that has a value in each voxel, such as a bare species, asks for a profile over the grid."""
    text = statistic.formula if isinstance(statistic, TimeAverage) else statistic
    if not ensemble.space or not isinstance(text, str):
        return None
    node = ensemble.over_voxels.read(text, "The statistic")
    return node if ensemble.over_voxels.local_names(node) else None


def statistic_text(statistic: object, question: Question) -> str:
    return "statistic" if isinstance(statistic, Mapping) else question.probes[0].text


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
    if _of_one_voxel(statistic, ensemble) is not None:
        return {**ensemble.space, **sizes}, {**space_coords(ensemble), **coords}
    return sizes, coords
