"""Which leaps are worth trying, judged from the path of the rate equations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from vecssa.estimators.controls.mean_field import MeanPath, jacobians
from vecssa.estimators.rare.hazards import LARGEST, mortal_groups
from vecssa.kernels.network.network import Network
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.methods.base import Method
from vecssa.methods.partitioned_leap import PartitionedLeap
from vecssa.methods.r_leap import RLeap
from vecssa.methods.tau_leap import TauLeap

_REFINEMENT = 4
_MOST_LEVELS = 6
_MAY_DIE_OUT = 30  # molecules


@dataclass(frozen=True)
class CandidateLevel:
    """A leaping method, and the steps that it is expected to take."""

    method: Method
    steps: float


@dataclass(frozen=True)
class TimeScales:
    """How many of the fastest relaxation times fit in a path: at their `shortest`, and as they are `varying`.

    `following` equal steps of Euler's method swell its oscillations by about a tenth.
    """

    shortest: float = 0.0
    varying: float = 0.0
    following: float = 0.0

    @classmethod
    def of(cls, paths: Sequence[MeanPath]) -> TimeScales:
        found = []
        for path in paths[:: 1 + len(paths) // 4]:
            count = 48 if path.network.counted <= 64 else 3
            nodes = np.unique(np.linspace(0, path.mesh.size - 1, count).astype(int))
            times, end = path.mesh[nodes], path.mesh[-1]
            modes = np.linalg.eigvals(jacobians(path.network, path.states[:, nodes], times))
            speeds = np.abs(modes).max(axis=1)
            # A mode that is damped forgets its error after one relaxation time.
            swelling = (modes.imag**2 * np.minimum(end, 1 / np.maximum(-modes.real, 1e-300))).max(axis=1)
            found.append([speeds.max() * end, np.trapezoid(speeds, times), 5 * np.trapezoid(swelling, times)])
        return cls(*np.max(found, axis=0).tolist()) if found else cls()


def families(
    network: Network, end: float, paths: Sequence[MeanPath], scales: TimeScales, events: float
) -> list[list[CandidateLevel]]:
    """Fixed, adaptive, partitioned and R-leaps, each coarsest first, and the most promising family first.

    A step longer than the fastest relaxation time is unstable, so none is offered. Without the rate equations
    to go by, the pilots have to find that out.
    """
    fewest = 2 ** int(np.ceil(np.log2(np.clip(scales.shortest, 8, 1e9))))
    refinements = _REFINEMENT ** np.arange(_MOST_LEVELS)
    fixed = [CandidateLevel(TauLeap(end / steps), steps) for steps in (fewest * refinements).tolist()]
    sizes = 2 ** np.floor(np.log2(max(events, 1.0) / max(2 * scales.varying, 8) / refinements))
    by_events = [CandidateLevel(RLeap(int(size)), events / size) for size in sizes if size >= 4]
    if not paths:
        return [fixed, by_events]

    def along_the_path(methods: Sequence[AdaptiveTauLeap]) -> list[CandidateLevel]:
        some = paths[:: 1 + len(paths) // 4]
        return [
            CandidateLevel(each, max(_steps(each, path) for path in some) + scales.varying)
            for each in methods
        ]

    adaptive = along_the_path([AdaptiveTauLeap(xi) for xi in (0.18, 0.06, 0.02, 0.007)])
    partitioned = along_the_path([PartitionedLeap(xi) for xi in (0.16, 0.04, 0.01, 0.0025)])
    if any(map(_may_die_out, paths[:: 1 + len(paths) // 4])):
        return [partitioned, fixed, adaptive]
    if fewest > 4 * adaptive[1].steps:
        return [adaptive, fixed, partitioned, by_events]
    return [fixed, adaptive, partitioned, by_events]


def _may_die_out(path: MeanPath) -> bool:
    """Whether something that multiplies starts from so few that plain leaps would misjudge its fate."""
    network, start = path.network, path.states[:, 1]
    if network.spatial or network.counted > LARGEST:
        return False
    return any(
        start[rows].sum() > 0.5
        for rows in mortal_groups(network, start, start[: network.counted] < _MAY_DIE_OUT)
    )


def _steps(method: AdaptiveTauLeap, path: MeanPath) -> float:
    """Each exact firing ends a leap."""
    exact = method.exact_channels(path.network, path.states)
    leaping = path.rates if exact is None else path.rates * ~exact
    with np.errstate(all="ignore"):
        steps = method.next_refresh(path.network, path.states, leaping, np.zeros(path.mesh.size))
    firings = path.integral((path.rates - leaping).sum(axis=0))
    return 1 + float(firings + np.diff(path.mesh) @ (1 / np.maximum(steps[1:], steps[:-1])))
