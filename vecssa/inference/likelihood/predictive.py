"""The posterior predictive law: new data from fresh paths, with parameters drawn from the posterior."""

from __future__ import annotations

import numpy as np

from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, stream
from vecssa.inference.experiment import Points
from vecssa.inference.likelihood.importance import ImportanceSampler
from vecssa.inference.likelihood.ledger import Panel
from vecssa.inference.likelihood.particle_filter import GrowthRoulette, ParticleFilter
from vecssa.inference.proposal import spread_by_weight
from vecssa.kernels.arrays import Floats

QUANTILES = (0.025, 0.25, 0.5, 0.75, 0.975)
_PATHS = 20_000


def predicted_quantiles(
    filters: ParticleFilter, sampler: ImportanceSampler, runner: Runner, seed: int
) -> Floats | None:
    """`QUANTILES` of new data over (quantile, column, row), or None if the call was stopped."""
    data, draws = filters.experiment.data, sampler.draws
    assert draws is not None
    count = int(np.clip(_PATHS // data.group_count, 100, 1000))
    points = sampler.priors.points(draws.values[:, spread_by_weight(draws.weights, count)])
    tasks = [
        Task(_predict, (filters, each, points, 4 * sampler.tuner.effort.ceiling, seed))
        for each in filters.panels
    ]
    found = np.empty((len(QUANTILES), len(data.values), data.times.size))
    for by_time, panel in zip(runner.map(tasks), filters.panels, strict=False):
        for quantiles, rows in zip(by_time, panel.rows, strict=True):
            found[..., rows] = quantiles
    return None if runner.stopped else found


def _predict(
    filters: ParticleFilter, panel: Panel, points: Points, ceiling: float, seed: int
) -> list[Floats]:
    """For each of a panel's times, `QUANTILES` over (quantile, column, group), from a path for each point.

    A path that passes the ceiling counts as infinite from then on.
    """
    experiment, measurement = filters.experiment, filters.measurement
    rng, shape = stream(seed, Purpose.INFERENCE, 0, panel.first_step), (panel.groups.size, len(points))
    state = experiment.start(
        points, np.tile(np.arange(shape[1]), shape[0]), panel.groups.repeat(shape[1]), rng
    )
    run = filters.method.start(experiment.ensemble.network, state, rng)
    limit = GrowthRoulette(run, experiment.count_rows, ceiling, None)
    found, before, time_before = [], run.read(measurement.rows), 0.0
    for time in panel.times:
        run.advance_to(time, [limit])
        now = run.read(measurement.rows)
        values = measurement.sample(measurement.known(now, time, before, time_before), rng, (run.width,))
        values = np.where(limit.lost, np.inf, np.where(np.isnan(values), 0.0, values)).reshape(-1, *shape)
        found.append(np.quantile(values, QUANTILES, axis=-1, method="inverted_cdf"))
        if not experiment.data.snapshots:
            before, time_before = now, time
    return found
