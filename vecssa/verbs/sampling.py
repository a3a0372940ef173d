"""The two ways in which `infer` samples, each with what it tells the user of its doubts."""

from __future__ import annotations

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, SimulationError, warn
from vecssa.inference.distances import Distance
from vecssa.inference.experiment import Experiment
from vecssa.inference.levels import Inference
from vecssa.inference.likelihood.forward import ForwardAlgorithm
from vecssa.inference.likelihood.importance import ImportanceSampler
from vecssa.inference.likelihood.particle_filter import ParticleFilter
from vecssa.inference.likelihood.predictive import predicted_quantiles
from vecssa.inference.priors import Priors
from vecssa.inference.trials import Trials
from vecssa.results.posteriors import abc_dataset, predictive_dataset, weighted_dataset
from vecssa.verbs.call import VerbCall

_DOUBTS = {
    "collapse": "The particle filters collapse at {}, which hardly any path fits, so the posterior is not to be "
    "trusted. Check that row, allow for more noise in observe=, or allow more work with max_paths=.",
    "search": "The search for the posterior did not end. Narrow the priors, or infer fewer parameters.",
    "weights": "A few draws carry most of the weight, so no proposal fits this posterior. Narrow the priors, or "
    "infer combinations of parameters that the data determine.",
    "impossible": "Hardly any parameters were found whose paths produce {}, so the posterior is not to be trusted. "
    "Check that row, widen the priors, or allow for noise in observe=.",
}
_ADVICE = (
    "Try a larger tolerance or a falling list of them, check that the priors cover the data, or allow more."
)


def by_likelihood(
    call: VerbCall,
    priors: Priors,
    filters: ParticleFilter,
    solver: ForwardAlgorithm | None,
    wanted: int,
    most: float,
) -> xr.Dataset:
    runner, predicted = call.runner, None
    sampler = ImportanceSampler(priors, filters, solver, runner, call.seed, most)
    evaluate, tuner = sampler.evaluate, sampler.tuner
    with runner:
        sampler.run(wanted)
        if not evaluate.stopped and sampler.draws and sampler.draws.weights.any():
            with priors.blamed():
                predicted = predicted_quantiles(filters, sampler, runner, call.seed)
    draws, row = sampler.draws, filters.experiment.describe(tuner.hardest_row)
    stopped = evaluate.stopped or runner.stopped
    if draws is None or not draws.weights.any():
        if stopped == "Ctrl-C":
            raise KeyboardInterrupt
        if stopped:
            raise SimulationError(f"Stopped by {stopped} before any draw fitted all the data. Allow more.")
        if evaluate.total("invalid") == evaluate.total("tries"):
            raise ModelError("Every draw from the priors gave a negative rate or count. Change the priors.")
        raise SimulationError(
            f"{' '.join(evaluate.complaints)} No parameters were found whose paths produce {row}. Check that row, "
            "widen the priors, or allow for noise in observe=.".lstrip()
        )
    draws = draws.take(np.flatnonzero(draws.weights))
    converged = not sampler.doubt and draws.effective_size >= wanted and sampler.has_sampled
    if stopped and not converged:
        warn(
            f"Stopped by {stopped} with an effective sample size of {draws.effective_size:,.0f}. Allow more."
        )
    elif sampler.doubt:
        warn(
            f"{_DOUBTS[sampler.doubt].format(row)} The effective sample size is {draws.effective_size:,.0f}."
        )
    for complaint in evaluate.complaints:
        warn(
            f"{complaint} Such paths were given no weight. Narrow the priors, or keep its arguments in range."
        )
    _warn_of_invalid(evaluate.total("invalid"), evaluate.total("tries"))
    result = weighted_dataset(sampler, draws, converged)
    if predicted is not None:
        result = result.merge(predictive_dataset(filters.experiment, predicted))
    method = solver.name if solver and tuner.solves else repr(filters.method)
    return result.assign_attrs(method=method, **({"stopped_by": stopped} if stopped else {}))


def _warn_of_invalid(invalid: int, tries: int) -> None:
    if invalid > 0.01 * tries:
        warn(
            f"{invalid / tries:.0%} of draws gave a negative rate or count and were rejected. Narrow the priors."
        )


def by_distance(
    call: VerbCall,
    priors: Priors,
    experiment: Experiment,
    distance: object,
    falling: list[float] | None,
    screen: bool,
    wanted: int,
    most: float,
) -> xr.Dataset:
    runner, rejection = call.runner, falling is not None and len(falling) == 1
    trials = Trials(priors, experiment, Distance(experiment, distance), call.seed)
    run = Inference(trials, runner, most, learning=not rejection, screening=screen and not rejection)
    with runner:
        run.run(falling, wanted)
    stopped = runner.stopped or run.stopped
    tolerance = _lowest_reached(run, stopped)
    draws = run.within(tolerance)
    if rejection and np.ptp(draws.weights) == 0:
        draws = draws.take(slice(wanted))
    if stopped:
        goal = (falling or [tolerance])[-1]
        missed = f" Nothing met {goal:g}: the closest path was at {run.closest:.4g}." * (run.closest > goal)
        warn(
            f"Stopped by {stopped} with an effective sample size of {draws.effective_size:,.0f} at the "
            f"tolerance {tolerance:g}.{missed} {_ADVICE}"
        )
    elif run.doubt:
        warn(
            f"{run.doubt} Check that the model and the priors can give the data, or choose the tolerances= yourself."
        )
    _warn_of_invalid(sum(level.counts["invalid"] for level in run.levels), run.paths)
    return abc_dataset(run, draws, tolerance, not (stopped or run.doubt)).assign_attrs(
        method="rejection ABC" if rejection else "multi-level ABC",
        distance=trials.distance.text,
        **({"stopped_by": stopped} if stopped else {}),
    )


def _lowest_reached(run: Inference, stopped: str | None) -> float:
    for level in reversed(run.levels):
        if len(run.within(level.tolerance)):
            return level.tolerance
    if stopped == "Ctrl-C":
        raise KeyboardInterrupt
    closest = (
        f"The closest distance seen was {run.closest:.4g}."
        if run.closest < np.inf
        else "None reached the end."
    )
    raise SimulationError(
        f"Stopped by {stopped}: none of {run.paths:,} paths met the tolerance {run.levels[0].tolerance:g}. "
        f"{closest} {_ADVICE}"
    )
