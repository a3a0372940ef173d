"""Derivatives of an expectation in a model's parameters, initial counts and reactions."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from vecssa.couplings.base import Coupling
from vecssa.errors import ModelError, flag, shorten, warns_once, whole_number
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.derivatives.steps import tolerance
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.statistics import StatisticLike
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Purpose, Seed, resolve_seed, stream
from vecssa.methods.base import Method
from vecssa.methods.master_equation import MasterEquation
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.sensitivities import OWN_NAMES, SOLVED, as_parts, finished, pooled, stacked
from vecssa.verbs.answering import shares_of_paths, suiting, with_question
from vecssa.verbs.arguments import read_choice, read_controls
from vecssa.verbs.call import VerbCall
from vecssa.verbs.composing import formulated
from vecssa.verbs.differentiating import Differentiating
from vecssa.verbs.endless import scouted
from vecssa.verbs.overrides import Overrides
from vecssa.verbs.perturbations import Perturbation, read_perturbations
from vecssa.verbs.questions import Asked, read_ladder
from vecssa.verbs.quotients import Settings
from vecssa.verbs.resuming import UNKNOWN, fingerprint
from vecssa.verbs.solved_derivatives import DerivativeSolver
from vecssa.verbs.solver import named_solver, read_accuracy


@warns_once
def sensitivity(
    model: Model | SpatialModel,
    statistic: StatisticLike | Mapping[str, StatisticLike] | Sequence[StatisticLike],
    times: ArrayLike,
    *,
    wrt: str | Sequence[str] | None = None,
    step: float | Sequence[float] | Mapping[str, float] | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    rmse: float | None = None,
    paths: int | Iterable[int] | None = None,
    confidence: float = 0.95,
    relative: bool = False,
    method: Method | Multilevel | MasterEquation | str | None = None,
    coupling: Coupling | str | None = None,
    control_variates: bool | None = None,
    keep: int = 10_000,
    resume: xr.Dataset | None = None,
    start: float | xr.Dataset = 0,
    until: str | None = None,
    given: StatisticLike | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Estimate the derivatives of the mean of a statistic, to a stated accuracy.

    One set of paths serves every parameter that it suits, by the likelihood ratio. The rest each have coupled
    finite differences.

    Parameters
    ----------
    wrt : str or list of str, optional
        Parameters, species or reactions. The default is every parameter. For a species the answer is the change
        from one more molecule at the start, and for a reaction the derivative in the logarithm of a factor on its
        propensity. A list, or the default, adds the dimension ``parameter``, and the accuracy is met for each.
    step : float, list or dict, optional
        Answer the finite difference between the value ± `step` / 2, or between the value and `step` above it if the
        lower would be negative. Without it, the answer and its interval are for the derivative itself.
    relative : bool
        Give elasticities: the derivative times the parameter, over the mean.
    method : Method, Multilevel or MasterEquation, optional
        By default paths are exact, a long finite difference may have a ladder, and a small model is solved.
    coupling : Coupling, optional
        Use finite differences with this coupling for every parameter.
    control_variates : bool, optional
        Subtract martingales where they pay. By default they are tried unless a coupling is given.
    resume : xarray.Dataset, optional
        An earlier result of the same question. It is pooled with as many new paths as the accuracy needs.

    The other parameters are those of `estimate`.

    Returns
    -------
    xarray.Dataset
        As from `estimate`, with the `estimator` of each parameter, and for differences the `coupling`, `step` and
        `one_sided`. `bias` bounds what a step that vecssa chose has left, and is part of `half_width`.

    Examples
    --------
    >>> import vecssa as vs
    >>> result = vs.sensitivity(vs.examples.michaelis_menten(), "P", 50, relative=True, atol=0.01, seed=1)
    >>> round(float(result["estimate"].sel(parameter="catalysis")), 1)
    0.2
    """
    runner = Runner(workers, executor, progress, max_seconds)
    call = VerbCall.read("sensitivity", model, times, start, until, parameters, initial, seed, runner)
    asked = Asked(call, statistic, OWN_NAMES, given, noted=False)
    formulated(asked)
    accuracy, relative = (
        read_accuracy(method, atol, rtol, rmse, paths, confidence),
        flag(relative, "relative"),
    )
    named = named_solver(method)
    perturbations, name = (
        read_perturbations(wrt, step, relative, asked),
        wrt if isinstance(wrt, str) else "parameter",
    )
    settings = Settings(
        accuracy,
        relative,
        None if method is None or named else read_ladder(method),
        None if coupling is None else read_choice(coupling, Coupling, "coupling", "vs.CommonProcess()"),
        False if call.endless and not asked.is_long_run else read_controls(control_variates),
        whole_number(keep, "keep"),
        f"{'elasticity' if relative else 'derivative'} of {asked.text} in {name}{asked.given_text}",
    )
    identity, wanted, earlier = _identity(asked, perturbations, settings), perturbations, None
    if named and (settings.coupling or settings.controls):
        raise ModelError(
            "MasterEquation() runs no paths, so it has no coupling= or controls. Leave them out."
        )
    if resume is not None and (earlier := _read_resume(resume, identity))["estimator"].isin(SOLVED).any():
        named, earlier = named or (None if method else MasterEquation()), None  # it has no paths to keep
    if resume is not None and earlier is not None:
        if named:
            raise ModelError("resume was sampled, not solved. Leave method out to go on with its paths.")
        call = replace(call, seed=resolve_seed(resume.attrs["seed"])) if seed is None else call
        key = Purpose.DIFFERENCES, int(earlier["level_paths"].sum()), earlier.sizes["level"]
        asked = replace(asked, call=replace(call, seed=int(stream(call.seed, *key).integers(2**63))))
        wanted, further = _still_needed(earlier, perturbations, accuracy)
        settings = replace(settings, accuracy=further)
    one = Multilevel([settings.method])
    asked = suiting(asked, settings.ladder or one, True, None if asked.is_composite else settings.coupling)
    job, shares = Differentiating(asked, wanted, settings), {}
    is_free = not (method or settings.coupling or control_variates or resume is not None)
    solver = DerivativeSolver(asked, job.mattering, settings, named, is_free)
    with runner, solver.competing():
        if job.mattering:
            solver.look_first()
        if call.endless:
            asked = scouted(asked, settings.ladder or one, False, True)
            job = Differentiating(asked, wanted, settings)
        shares = shares_of_paths(asked, settings.method)
        job.solve()

    names, solved = [each.name for each in perturbations], solver.result() if solver.found else None
    parts, shares = job.parts(solved), shares if solved is None else solver.notes
    if earlier is not None:
        parts = _resumed(earlier, parts, wanted, accuracy)
    result = finished(stacked(parts, names), settings.method).assign_coords(asked.layout()[2]).assign(shares)
    sizes = [np.nan if each.size.ndim else float(each.size) for each in perturbations]
    if not relative and not np.isnan(sizes).all():
        result["parameter_value"] = "parameter", sizes, {"long_name": "value of the parameter"}
    if asked.is_long_run and solved is None:
        result["burn_in"] = (), asked.burn_in, {"long_name": "time that each path ran before it was read"}
    attrs = {"wrt": ", ".join(names), **result.attrs, **accuracy.attrs(), "question": identity}
    attrs |= {} if solved is None else {"states": solved.attrs["states"]}
    result.attrs = with_question(call.attrs(asked.ensemble) | attrs, replace(asked, call=call))
    return result.isel(parameter=0) if isinstance(wrt, str) else result


def _identity(asked: Asked, perturbations: Sequence[Perturbation], settings: Settings) -> str:
    """A digest of all that the derivatives depend on."""
    if (question := fingerprint(asked)) == UNKNOWN:
        return UNKNOWN
    law = None if settings.method.exact else settings.method
    varied = [(each.name, each.kind, each.step, each.value.values.tolist()) for each in perturbations]
    # Parameters are folded into the fingerprint's formulas, which hides where each of them stands.
    model = asked.call.model
    text = repr([question, varied, settings.relative, law, model.channels, model.rules, settings.long_name])
    return hashlib.sha256(text.encode()).hexdigest()[:16]


def _read_resume(resume: object, identity: str) -> xr.Dataset:
    if (
        not isinstance(resume, xr.Dataset)
        or resume.attrs.get("verb") != "sensitivity"
        or "estimator" not in resume
    ):
        raise ModelError(
            f"resume must be a whole result of vs.sensitivity from this release, not {shorten(resume, 40)}."
        )
    is_whole = resume.attrs["wrt"] == ", ".join(map(str, resume["parameter"].values.reshape(-1)))
    if identity == UNKNOWN or resume.attrs["question"] != identity or not is_whole:
        raise ModelError(
            "resume answers another question, or a part of this one: its model, statistic, times, wrt, step, relative "
            "or values differ from this call's. Repeat the earlier call with only the accuracy changed."
        )
    return as_parts(resume)


def _paths_so_far(result: xr.Dataset) -> xr.DataArray:
    return result["level_paths"].sum("level")


def _excess(result: xr.Dataset, accuracy: Accuracy) -> xr.DataArray:
    """For each parameter, the variance or the paths that are lacking: over 1 if the accuracy is not met."""
    if accuracy.paths:
        excess = sum(accuracy.paths) / _paths_so_far(result).clip(min=1e-9)
        return excess.where(result["estimator"] != "no effect", 0.0)
    width = result["half_width"]
    allowed = tolerance(accuracy, result["estimate"].values, width.values)
    excess = (width / np.maximum(allowed, 1e-150)).clip(max=1e100).fillna(0.0) ** 2
    return excess.max(set(excess.dims) - {"parameter"})


def _still_needed(
    earlier: xr.Dataset, perturbations: Sequence[Perturbation], accuracy: Accuracy
) -> tuple[list[Perturbation], Accuracy]:
    """The parameters that need more paths, and how accurate those alone have to be."""
    excess = _excess(earlier, accuracy).values
    wanted = [each for each, lacks in zip(perturbations, excess > 1, strict=True) if lacks]
    lacking = 1 - 1 / max(float(excess.max()), 1.05)
    if accuracy.paths:
        return wanted, replace(accuracy, paths=tuple(max(2, round(n * lacking)) for n in accuracy.paths))
    return wanted, replace(accuracy, variance_share=0.9 / lacking)


def _resumed(
    earlier: xr.Dataset, parts: Sequence[xr.Dataset], wanted: Sequence[Perturbation], accuracy: Accuracy
) -> list[xr.Dataset]:
    names = [each.name for each in wanted]
    kept = earlier.drop_sel(parameter=names).assign(
        converged=lambda d: d["converged"].copy(data=np.ones(d.sizes["parameter"], bool))
    )
    kept.attrs = {key: value for key, value in kept.attrs.items() if key != "stopped_by"}
    if not names:
        return [kept]
    both = pooled(earlier.sel(parameter=names), stacked(parts, names), not any(each.step for each in wanted))
    both["converged"] = "parameter", _excess(both, accuracy).values <= 1
    return [both, *[kept] * bool(kept.sizes["parameter"])]
