"""Derivatives of an expectation in the model's parameters."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from vecssa.couplings.base import Coupling
from vecssa.errors import ModelError, whole_number
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.differences import Derivative, Difference
from vecssa.estimators.driver import Driver
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.pairings import Pairing, choose_pairing
from vecssa.estimators.question import Question
from vecssa.estimators.solving import Solution
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Purpose, Seed, resolve_seed
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.estimates import samples_to_keep
from vecssa.results.labels import provenance
from vecssa.results.sensitivities import OWN_NAMES, as_elasticity, derivative_dataset, doubts, stacked
from vecssa.verbs.arguments import read_choice, read_times
from vecssa.verbs.nudging import Nudge, read_steps, read_wrt
from vecssa.verbs.overrides import Overrides, build_ensemble
from vecssa.verbs.questions import output_layout, read_ladder, read_question, statistic_text

_DERIVATIVE_SHARE = 0.8  # of an elasticity's variance; most of the rest is for the mean that divides it


def sensitivity(
    model: Model | SpatialModel,
    statistic: Any,
    times: ArrayLike,
    *,
    wrt: str | Sequence[str],
    step: float | Sequence[float] | Mapping[str, float] | None = None,
    atol: float | None = None,
    rtol: float | None = None,
    rmse: float | None = None,
    paths: int | Iterable[int] | None = None,
    confidence: float = 0.95,
    relative: bool = False,
    method: Method | str | None = None,
    coupling: Coupling | str | None = None,
    control_variates: bool | None = None,
    keep: int = 10_000,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Estimate how the mean of a statistic changes with parameters, by finite differences of coupled paths.

    Parameters
    ----------
    wrt : str or list of str
        The parameters. A list adds the dimension ``parameter``, and the accuracy is met for each.
    step : float, list or dict, optional
        The two sides are at the value ± `step` / 2, or at the value and `step` above it if the lower would be
        negative. By default it starts at a tenth of the value, and shrinks until its bias is small beside the
        accuracy.
    relative : bool
        Give elasticities: the derivative times the parameter, over the mean.
    method : Method, optional
        How both sides are simulated. The default is `Direct()`.
    coupling : Coupling, optional
        By default, pilots choose the one with the least variance times work.
    control_variates : bool, optional
        Subtract martingales where they pay. By default they are tried when vecssa chooses the coupling.

    The other parameters are those of `estimate`.

    Returns
    -------
    xarray.Dataset
        As from `estimate`, with `step`, `one_sided` and the `coupling` used. Where vecssa chose the step, or `rmse`
        was given, `bias` estimates the step's error, which the interval leaves out.

    Examples
    --------
    >>> import vecssa as vs
    >>> model = vs.examples.michaelis_menten()
    >>> result = vs.sensitivity(model, "P", 50, wrt="catalysis", relative=True, atol=0.005, seed=1)
    >>> round(float(result["estimate"]), 1)
    0.2
    """
    runner = Runner(workers, executor, progress, max_seconds)
    grid = read_times(times)

    def ask(name: str | None = None, value: Any = None) -> Question:
        changed = parameters if name is None else {**(parameters or {}), name: value}
        return read_question(statistic, build_ensemble(model, grid.max(), changed, initial, OWN_NAMES), grid)

    centre = ask()
    accuracy = Accuracy.read(atol, rtol, rmse, paths, confidence)
    names = read_wrt(wrt, centre.ensemble)
    values = {**model.parameters, **(parameters or {})}
    nudges = [
        Nudge(name, own, centre, values[name], partial(ask, name))
        for name, own in zip(names, read_steps(step, names), strict=True)
    ]
    job = _Job(
        _read_method(method),
        None if coupling is None else read_choice(coupling, Coupling, "coupling", "vs.CommonProcess()"),
        control_variates,
        resolve_seed(seed),
        runner,
        samples_to_keep(whole_number(keep, "keep"), centre.outputs),
    )
    firsts = [job.check(nudge, accuracy, relative) for nudge in nudges]

    share = (0.5 if accuracy.rmse else 1.0) * (_DERIVATIVE_SHARE if relative else 1.0)
    found: list[tuple[Derivative, Pairing]] = []
    rough = mean = None
    with runner:
        rough = mean = job.mean(centre, accuracy, 0.02) if relative else None
        for index, (nudge, first) in enumerate(zip(nudges, firsts, strict=True)):
            if rough:
                divisor = np.where(rough.mean == 0, np.inf, np.nan_to_num(rough.mean, nan=np.inf))
                first = replace(first, scale=nudge.by_output(nudge.value) / divisor)
            found.append(job.begin(index, nudge, first, accuracy))
            found[-1][0].reach(replace(accuracy, variance_share=share), may_shrink=nudge.step is None)
        if rough and accuracy.paths is None and not runner.stopped:
            sizes = np.abs([derivative.driver.mean for derivative, _ in found])
            room = accuracy.score * np.sqrt(0.15 * accuracy.allowed_variance(sizes))
            needed = float((room[sizes > 0] / sizes[sizes > 0]).min(initial=0.02))
            better = job.mean(centre, accuracy, needed) if needed < 0.02 else rough
            mean = rough if runner.stopped else better
    if len(found) < len(nudges):
        if not found:
            raise KeyboardInterrupt
        found += [
            job.begin(index, nudges[index], firsts[index], accuracy)
            for index in range(len(found), len(nudges))
        ]

    layout, text = output_layout(statistic, centre.ensemble, grid), statistic_text(statistic, centre)
    parts, kind = [], "elasticity" if relative else "derivative"
    for nudge, (derivative, pairing) in zip(nudges, found, strict=True):
        what = f"{kind} of {text} in {wrt if isinstance(wrt, str) else 'parameter'}"
        part = derivative_dataset(derivative, accuracy, job.method, pairing.coupling, what, *layout)
        if rough and mean:
            part = as_elasticity(part, rough, mean, accuracy)
        elif not nudge.value.ndim:
            part["parameter_value"] = (), float(nudge.value), {"long_name": "value of the parameter"}
        parts.append(part.assign_coords(parameter=nudge.name))
    attrs = provenance(
        "sensitivity",
        centre.ensemble,
        job.seed,
        statistic=centre.text,
        wrt=", ".join(names),
        method=repr(job.method),
        coupling="; ".join(dict.fromkeys(repr(pairing.coupling) for _, pairing in found)),
        reason=" ".join(dict.fromkeys(pairing.reason for _, pairing in found)),
        **accuracy.attrs(),
        **doubts(names, [derivative for derivative, _ in found], accuracy),
    )
    return (parts[0] if isinstance(wrt, str) else stacked(parts)).assign_attrs(attrs)


def _read_method(method: object) -> Method:
    levels = read_ladder(Direct() if method is None else method).levels
    if len(levels) > 1:
        raise ModelError(
            "sensitivity couples two parameter values, so it cannot also couple the levels of a ladder. Give one "
            "method, such as vs.Direct() or vs.TauLeap(0.01)."
        )
    return levels[0]


@dataclass(frozen=True)
class _Job:
    """What the parameters of one call have in common."""

    method: Method
    coupling: Coupling | None
    control_variates: bool | None
    seed: int
    runner: Runner
    keep: int

    def check(self, nudge: Nudge, accuracy: Accuracy, relative: bool) -> Difference:
        """Refuse bad input for any parameter before time is spent on the first."""
        if relative and "path" in nudge.value.dims:
            raise ModelError(
                f"An elasticity needs one value of {nudge.name} for all paths. Leave out relative=."
            )
        if accuracy.paths is not None:
            accuracy.paths_by_level(1)
        first = nudge.difference(1.0, np.ones(nudge.centre.outputs))
        nudge.check_matters(first)
        for side in (first.low, first.high):
            self.method.check(side.ensemble.network)
            if self.coupling:
                self.coupling.check(self.method, self.method, side.ensemble.network)
        return first

    def mean(self, question: Question, accuracy: Accuracy, rtol: float) -> Driver:
        wanted = accuracy if accuracy.paths else Accuracy(rtol=rtol, confidence=accuracy.confidence)
        ladder = None if self.method.exact else Multilevel([self.method])
        return Solution(question, wanted, self.seed, self.runner).solve(ladder, None).run.driver

    def begin(
        self, index: int, nudge: Nudge, first: Difference, accuracy: Accuracy
    ) -> tuple[Derivative, Pairing]:
        numbers = itertools.count()

        def new_driver(difference: Difference) -> Driver:
            key = Purpose.DIFFERENCES, index, next(numbers)
            return Driver(difference.units(), self.seed, self.runner, self.keep, key)

        def start(difference: Difference) -> tuple[Difference, Driver]:
            driver = new_driver(difference)
            driver.add(
                difference.sampler(self.method, pairing.coupling, pairing.controls(difference, self.method))
            )
            return difference, driver

        def start_at(multiple: float) -> tuple[Difference, Driver]:
            return start(nudge.difference(multiple, first.scale))

        pairing = choose_pairing(
            first, self.method, self.coupling, self.control_variates, accuracy, partial(new_driver, first)
        )
        return Derivative(first, pairing.pilot or start(first)[1], start_at), pairing
