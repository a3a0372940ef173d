"""Which leaps are worth trying, judged from the path of the rate equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from vecssa.estimators.controls.mean_field import MeanPath, jacobians
from vecssa.estimators.planning.costs import LevelCost, leap_latency
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.network import Network
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.methods.base import Method
from vecssa.methods.r_leap import RLeap
from vecssa.methods.tau_leap import TauLeap

_REFINEMENT = 4
_MOST_RUNGS = 6


@dataclass(frozen=True)
class Rung:
    """A leaping method, and the steps that it is expected to take."""

    method: Method
    steps: float

    def cost(self, network: Network, points: int, sides: int = 1) -> LevelCost:
        draw = costs.MULTINOMIAL_SHARE if isinstance(self.method, RLeap) else costs.POISSON_DRAW
        step = 10 + costs.rates(network) + network.counted + draw * network.size
        # The sides of such a pair land apart, and its lanes at different times.
        if sides > 1 and not isinstance(self.method, TauLeap):
            sides *= 2
        return LevelCost(
            np.empty(0), sides * points * self.steps * step, leap_latency(network, self.steps, sides)
        )


def stiffness(path: MeanPath) -> tuple[float, float]:
    """How many of the fastest relaxation times fit in the run: at their shortest, and as they vary."""
    times, modes = _modes(path)
    speeds = np.abs(modes).max(axis=1)
    return float(speeds.max() * path.network.end), float(np.trapezoid(speeds, times))


def steps_to_follow(path: MeanPath) -> float:
    """Equal steps in which Euler's method swells the path's oscillations by about a tenth."""
    times, modes = _modes(path)
    # A mode that is damped forgets its error after one relaxation time.
    memory = np.minimum(path.network.end, 1 / np.maximum(-modes.real, 1e-300))
    return float(5 * np.trapezoid((modes.imag**2 * memory).max(axis=1), times))


def _modes(path: MeanPath) -> tuple[Floats, np.ndarray]:
    """Some times along the path, and the Jacobian's eigenvalues at each."""
    nodes = np.unique(np.linspace(0, path.mesh.size - 1, 48 if path.network.counted <= 64 else 4).astype(int))
    times = path.mesh[nodes]
    return times, np.linalg.eigvals(jacobians(path.network, path.states[:, nodes], times))


def families(network: Network, paths: list[MeanPath], events: float) -> list[list[Rung]]:
    """Rungs of fixed, adaptive and R-leaps, coarsest first, and the most promising family first.

    A step longer than the fastest relaxation time is unstable, so none is offered. Without the rate equations
    to go by, the pilots have to find that out.
    """
    shortest, varying = np.max(
        [stiffness(path) for path in paths[:: 1 + len(paths) // 4]] or [(0, 0)], axis=0
    )
    fewest = 2 ** int(np.ceil(np.log2(np.clip(shortest, 8, 1e9))))
    counts = [fewest * _REFINEMENT**rung for rung in range(_MOST_RUNGS)]
    fixed = [Rung(TauLeap(network.end / steps), steps) for steps in counts]
    sizes = 2 ** np.floor(
        np.log2(max(events, 1.0) / max(2 * varying, 8) / _REFINEMENT ** np.arange(_MOST_RUNGS))
    )
    by_events = [Rung(RLeap(int(size)), events / size) for size in sizes if size >= 4]
    if not paths:
        return [fixed, by_events]
    methods = [AdaptiveTauLeap(xi) for xi in (0.18, 0.06, 0.02, 0.007)]
    adaptive = [
        Rung(method, max(_adaptive_steps(method, path) for path in paths) + varying) for method in methods
    ]
    return [adaptive, fixed, by_events] if fewest > 4 * adaptive[1].steps else [fixed, adaptive, by_events]


def _adaptive_steps(method: AdaptiveTauLeap, path: MeanPath) -> float:
    with np.errstate(all="ignore"):
        steps = method.next_refresh(path.network, path.states, path.rates(), np.zeros(path.mesh.size))
    return 1 + float(np.diff(path.mesh) @ (1 / np.maximum(steps[1:], steps[:-1])))
