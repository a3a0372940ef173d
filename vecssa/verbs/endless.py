"""What `times=np.inf` needs to know before its paths are run: a burn-in, or about when they stop."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.long_run import BUDGET, find_burn_in, find_horizon
from vecssa.estimators.multilevel import Multilevel
from vecssa.execution.runner import Runner, Task
from vecssa.methods.direct import Direct
from vecssa.methods.r_leap import RLeap
from vecssa.methods.tau_leap import TauLeap
from vecssa.verbs.composing import formulated
from vecssa.verbs.questions import Asked

_WORK_PER_SECOND = 2e8  # of `max_seconds`, that may go to finding a burn-in


def scouted(asked: Asked, ladder: Multilevel | None, controls: bool | None, fixed_paths: bool) -> Asked:
    """With its `burn_in` or `horizon`, if it needs one. Call inside the runner's context."""
    if not asked.call.endless:
        return asked
    runner, levels = asked.call.runner, ladder.levels if ladder else ()
    method = next((each for each in reversed(levels) if isinstance(each, TauLeap | RLeap)), Direct())
    if asked.is_long_run:
        rows = sorted({row for probe in formulated(asked)[0].probes for row in probe.rows})
        budget = max(
            BUDGET, _WORK_PER_SECOND * runner.seconds_allowed if runner.seconds_allowed < np.inf else 0
        )
        ensemble = asked.views(np.inf)[0].ensemble
        asked = replace(asked, burn_in=_found(runner, find_burn_in, ensemble, rows, method, budget))
    is_planned = bool(controls or ladder.control_variates) if ladder else not fixed_paths
    if is_planned and not asked.is_long_run:
        return replace(asked, horizon=_found(runner, find_horizon, asked.ensemble, method))
    return asked


def _found(runner: Runner, scout: Callable[..., float], *arguments: object) -> float:
    for time in runner.map([Task(scout, arguments)]):
        return float(time)
    raise SimulationError(
        f"Stopped by {runner.stopped} before it was known how long paths must be for times=np.inf. Allow more "
        "time, or ask about a finite time."
    )
