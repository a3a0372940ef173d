"""Looking ahead to the next row of the data, by the linear noise approximation.

A filter that resamples on the way, by how well each particle should fit, wastes few paths. The particle's weight is
divided by that guess afterwards, so a poor guess costs time and adds no bias.

References
----------
Park and Ionides (2020), Stat. Comput. 30, 1497.
"""

from __future__ import annotations

import numpy as np

from vecssa.inference.likelihood.measurement import Measurement
from vecssa.kernels import costs
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.network.network import Network

MOST_COUNTS = 30  # and columns of data
_STEPS = 10  # of the rate equations
_IMPLICIT = 0.53  # a little over a half, so that fast modes die away
_LEG = 0.5  # by how much the log of the guess's width may fall between two resamplings
_FREEDOM = 30.0  # of the guess, whose tails are heavier than a normal's


def look_ahead(
    network: Network,
    measurement: Measurement,
    state: Floats,
    before: Floats,
    weights: Floats,
    times: tuple[float, float, float],
    rows: Integers,
) -> tuple[Floats, float]:
    """The log of how well each particle should fit its filter's row, and the time at which to look again.

    `state` and the measurement's rows `before` are over (row, filter, particle). `times` are those of the row before,
    of the state, and of `rows`.
    """
    (time_before, now, end), size = times, network.counted
    shares = weights / weights.sum(axis=1, keepdims=True)
    centre, centre_before = np.einsum("rfp,fp->rf", state, shares), np.einsum("rfp,fp->rf", before, shares)
    with np.errstate(all="ignore"):
        try:
            last, propagators, noises = _linearised(network, centre, now, end)
            misses, slopes, variances = measurement.linearised(last, end, centre_before, time_before, rows)
            slope, slope_before = slopes[..., :size], slopes[..., size:]
            spread = variances[..., None] * np.eye(variances.shape[1])
            widths = [np.linalg.slogdet(spread)[1]]
            for propagator, noise in zip(propagators[::-1], noises[::-1], strict=True):
                spread = spread + slope @ noise @ slope.mT
                slope = slope @ propagator
                widths.append(np.linalg.slogdet(spread)[1])
            usable = np.isfinite(spread).all(axis=(1, 2)) & (
                np.abs(spread).max(axis=(1, 2)) < 1e12 * variances.min(axis=1)
            )
            spread[~usable] = np.eye(spread.shape[1])
            whitening = np.linalg.inv(np.linalg.cholesky(spread))
        except np.linalg.LinAlgError:
            return np.zeros(weights.shape), end
        gaps = (
            whitening @ slope @ (state[:size] - centre[:size, :, None]).swapaxes(0, 1)
            - whitening @ misses[..., None]
        )
        if slope_before.any():
            gaps += whitening @ slope_before @ (before - centre_before[..., None]).swapaxes(0, 1)
        logs = -0.5 * (_FREEDOM + gaps.shape[1]) * np.log1p(np.einsum("fcp,fcp->fp", gaps, gaps) / _FREEDOM)
    usable &= np.isfinite(logs).all(axis=1)
    if not usable.any():
        return np.zeros(weights.shape), end
    widths_of_usable = np.array(widths[::-1])[:, usable]
    narrowing = np.median(widths_of_usable[0] - widths_of_usable, axis=1) / 2
    legs = round(narrowing[-1] / _LEG)
    steps = int(np.argmax(narrowing >= 0.9 * narrowing[-1] / legs)) if legs > 1 else _STEPS
    stop = now + (end - now) * min(steps, _STEPS - 1) / _STEPS if legs > 1 else end
    return np.where(usable[:, None], logs, 0.0), stop if now < stop < end else end


def work_of_looking(network: Network, filters: int, particles: int) -> float:
    size = network.counted + 1
    each = _STEPS * (1500 + size * costs.rates(network) + 3 * size**3) + particles * (
        15 + 3 * len(network.names)
    )
    return filters * each + _STEPS * (60 + len(network.rate_program)) * 2 * costs.CALL


def _linearised(
    network: Network, state: Floats, now: float, end: float
) -> tuple[Floats, list[Floats], list[Floats]]:
    """The mean state at `end`, and each step's propagator and covariance of noise over (filter, count, count)."""
    size, step, state = network.counted, (end - now) / _STEPS, state.copy()
    changes = network.stoichiometry.table(range(size))[:, : network.size]
    nudges = np.eye(len(state), size + 1, 1)[:, None] * (np.arange(len(state)) < size)[:, None, None]
    propagators, noises = [], []
    for middle in now + (np.arange(_STEPS) + 0.5) * step:
        nudged = (state[..., None] + nudges).reshape(len(state), -1)
        rates = np.fmax(network.rates(nudged, np.full(nudged.shape[1], middle)), 0)
        rates = rates.reshape(network.size, -1, size + 1).swapaxes(0, 1) * step
        drifts = changes @ rates
        damping = np.linalg.inv(np.eye(size) - _IMPLICIT * (drifts[..., 1:] - drifts[..., :1]))
        state[:size] = np.fmax(state[:size] + (damping @ drifts[..., :1])[..., 0].T, 0)
        kicks = damping @ changes
        propagators.append((damping - (1 - _IMPLICIT) * np.eye(size)) / _IMPLICIT)
        noises.append((kicks * rates[:, None, :, 0]) @ kicks.mT)
    return state, propagators, noises
