"""Derivatives of an expectation in the model's parameters."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from vecssa.couplings.base import Coupling
from vecssa.errors import ModelError, flag, warns_once, whole_number
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.differences import Derivative, Difference
from vecssa.estimators.driver import Driver
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.pairings import Pairing, choose_pairing
from vecssa.estimators.question import Question
from vecssa.estimators.solving import Solution
from vecssa.estimators.statistics import StatisticLike
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Purpose, Seed
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.estimates import samples_to_keep
from vecssa.results.sensitivities import OWN_NAMES, as_elasticity, derivative_dataset, doubts, stacked
from vecssa.verbs.answering import shares_of_paths, suiting, with_question
from vecssa.verbs.arguments import read_choice, read_controls
from vecssa.verbs.call import VerbCall
from vecssa.verbs.composing import formulated
from vecssa.verbs.endless import scouted
from vecssa.verbs.nudging import Nudge, read_steps, read_wrt
from vecssa.verbs.overrides import Overrides
from vecssa.verbs.questions import Asked, read_ladder
from vecssa.verbs.quotients import by_quotients

_DERIVATIVE_SHARE = 0.8  # of an elasticity's variance; most of the rest is for the mean that divides it


@warns_once
def sensitivity(
    model: Model | SpatialModel,
    statistic: StatisticLike | Mapping[str, StatisticLike] | Sequence[StatisticLike],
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
    call = VerbCall.read("sensitivity", model, times, start, until, parameters, initial, seed, runner)
    asked = Asked(call, statistic, OWN_NAMES, given, noted=False)
    centre = formulated(asked)[0]
    accuracy, relative = Accuracy.read(atol, rtol, rmse, paths, confidence), flag(relative, "relative")
    names = read_wrt(wrt, centre.ensemble)
    steps, values = read_steps(step, names), {**model.parameters, **call.values}
    job = _Job(
        _read_method(method),
        None if coupling is None else read_choice(coupling, Coupling, "coupling", "vs.CommonProcess()"),
        False if call.endless and not asked.is_long_run else read_controls(control_variates),
        call.seed,
        runner,
        samples_to_keep(whole_number(keep, "keep"), centre.outputs),
    )
    kind, name = "elasticity" if relative else "derivative", wrt if isinstance(wrt, str) else "parameter"
    what = f"{kind} of {asked.text} in {name}{asked.given_text}"

    def ask(name: str, value: Any) -> Question:
        return replace(asked, call=call.with_values({name: value})).question()

    def nudged() -> list[Nudge]:
        return [
            Nudge(n, own, centre, values[n], partial(ask, n)) for n, own in zip(names, steps, strict=True)
        ]

    if asked.is_composite or asked.is_long_run:
        ladder = None if method is None else Multilevel([job.method])
        result = by_quotients(
            asked, nudged(), accuracy, relative, ladder, job.coupling, job.control_variates, job.keep, what
        )
        return result.isel(parameter=0) if isinstance(wrt, str) else result
    asked = suiting(asked, Multilevel([job.method]), job.control_variates is not False, job.coupling)
    centre = asked.question()
    nudges = nudged()
    firsts, shares = [job.check(nudge, accuracy, relative) for nudge in nudges], {}

    share = (0.5 if accuracy.rmse else 1.0) * (_DERIVATIVE_SHARE if relative else 1.0)
    found: list[tuple[Derivative, Pairing]] = []
    rough = mean = None
    with runner:
        if call.endless:
            asked = scouted(asked, Multilevel([job.method]), job.control_variates is not False, False)
            centre = asked.question()
            nudges = nudged()
            firsts = [job.check(nudge, accuracy, relative) for nudge in nudges]
        shares = shares_of_paths(asked, job.method)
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

    (rows, cells, coords), parts = asked.layout(), []
    for nudge, (derivative, pairing) in zip(nudges, found, strict=True):
        part = derivative_dataset(
            derivative, accuracy, job.method, pairing.coupling, what, rows | cells, coords
        )
        if rough and mean:
            part = as_elasticity(part, rough, mean, accuracy)
        elif not nudge.value.ndim:
            part["parameter_value"] = (), float(nudge.value), {"long_name": "value of the parameter"}
        parts.append(part.assign_coords(parameter=nudge.name))
    attrs = call.attrs(
        centre.ensemble,
        wrt=", ".join(names),
        method=repr(job.method),
        coupling="; ".join(dict.fromkeys(repr(pairing.coupling) for _, pairing in found)),
        reason=" ".join(dict.fromkeys(pairing.reason for _, pairing in found)),
        **accuracy.attrs(),
        **doubts(names, [derivative for derivative, _ in found], accuracy),
    )
    result = parts[0] if isinstance(wrt, str) else stacked(parts)
    return result.assign(shares).assign_attrs(with_question(attrs, asked))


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
