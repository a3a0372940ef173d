"""How many states a law will need, and what solving for it will cost, judged from a few paths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from vecssa.estimators.rare.snapshots import Snapshots
from vecssa.estimators.solved.request import Group, Request
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.kernels.network.network import Network
from vecssa.model.expression import LOGICAL, Call

_RADIUS = 6.0  # standard deviations, within which states are kept
_MOST_SPREADS = 24  # directions, after which there are too many states anyway
_IMPLICIT_SOLVES = 1000  # in a run of implicit steps


class Size(NamedTuple):
    """The most states at one time, and the counted work of one solve at every point of the sweep."""

    states: float
    work: float


def directions(request: Request) -> int:
    """The most counts or peaks that vary apart in any one of the request's laws."""
    network, most = request.ensemble.network, 0
    for group in request.groups:
        table = network.stoichiometry.table([row for row in group.reads if row < network.counted])
        most = max(most, (np.linalg.matrix_rank(table) if table.size else 0) + _extras(group))
    return int(most)


def _extras(group: Group) -> int:
    peaks = [
        each for each in group.peaks.values() if not (isinstance(each, Call) and each.function in LOGICAL)
    ]
    return len(peaks) + len(group.memory)


def forecast(request: Request, network: Network, snapshots: Snapshots, events: float) -> Size:
    """From the `snapshots` of paths of `network`, which has the request's counts among its own."""
    own, points, sizes = request.ensemble.network, snapshots.states.shape[3], []
    for group in request.groups:
        rows = [row for row in group.reads if row < own.counted]
        channels = int(own.stoichiometry.table(rows).any(axis=0).sum()) if rows else 0
        channels += 100 * len(own.kinetics.bursts)
        states = snapshots.states[[network.row_of[own.names[row]] for row in rows]]
        widths = [
            [_widths(states[:, time, :, point], _extras(group)) for time in range(states.shape[1])]
            for point in np.unique(np.linspace(0, points - 1, 3).astype(int))
        ]
        ends = request.settles or request.times[group.slots[-1]] == FOR_EVER
        sizes.append(
            np.mean([_size(each, snapshots.times, channels, events, ends) for each in widths], axis=0)
        )
        sizes[-1][1] *= 1 + sum(each.accrues for each in group.quantities.values()) + own.time_dependent
    pool = len(np.unique(request.ensemble.start(np.arange(request.ensemble.own_paths or 1)), axis=1).T)
    pool = pool if any(row >= own.counted and len(v) > 1 for row, v in request.ensemble.varied.items()) else 1
    most, work = max(size[0] for size in sizes), sum(size[1] for size in sizes)
    return Size(pool * most, pool * work * request.ensemble.points)


def _widths(counts: Floats, extras: int) -> list[float]:
    """The states along each direction in which `counts` (row, path) vary, given those before it, widest first."""
    left, widths = counts - counts.mean(axis=1, keepdims=True), list[float]()
    while left.size and len(widths) < _MOST_SPREADS:
        variances = np.square(left).mean(axis=1)
        if variances[row := variances.argmax()] < 1e-9:
            break
        widths.append(min(1 + 2 * _RADIUS * math.sqrt(variances[row]), 2.5 * float(np.ptp(left[row]))))
        left = left - np.outer(left @ left[row] / (variances[row] * left.shape[1]), left[row])
    return sorted(widths + [max(widths, default=2.0) / 2] * extras, reverse=True)


def _count(widths: list[float]) -> float:
    """Wide directions fill a ball, and not its box."""
    wide = sum(width > 8 for width in widths)
    return math.prod(widths) * (math.pi / 4) ** (wide / 2) / math.gamma(wide / 2 + 1)


def _size(widths: list[list[float]], times: Floats, channels: int, events: float, ends: bool) -> Size:
    counts = np.array([_count(each) for each in widths])
    most, widest = float(counts.max()), widths[int(counts.argmax())]
    usual = float(np.diff(times) @ np.maximum(counts[1:], counts[:-1]) / max(times[-1], 1e-300))
    finding = 2e7 + 2 * most * (300 + 150 * channels)
    band = most / max(widest, default=1.0)
    factoring = most * (300 + 60 * band**0.5 + 20 * channels) + band**3
    if ends:
        return Size(most, finding + 10 * factoring)
    ticking = (200 + 3 * events) * (14 * costs.CALL + usual * (1.5 + 0.9 * channels))
    return Size(most, finding + min(ticking, _IMPLICIT_SOLVES * (100 * costs.CALL + factoring / 2)))
