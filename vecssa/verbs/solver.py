"""What the verbs do alike with the master equation: solve it when named, and otherwise let it rival the samplers."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import fields
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, SimulationError, warn
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.between_paths import Covariance
from vecssa.estimators.planning.rival import Offer, Won, entered, may_enter
from vecssa.estimators.solved import sizing
from vecssa.estimators.solved.quantities import Unsolvable
from vecssa.estimators.solved.reading import Fineness
from vecssa.estimators.solved.refining import Answers, OutOfTime, Solves, refined
from vecssa.estimators.solved.request import Request
from vecssa.estimators.statistics import View
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.master.allowance import MOST_STATES, Allowance, TooLarge
from vecssa.methods.master_equation import MasterEquation
from vecssa.verbs.answering import with_question
from vecssa.verbs.arguments import read_choice
from vecssa.verbs.questions import Asked

_VAIN = 0.03  # of a job: what a try may cost that no forecast speaks for
_AT_ONCE = 0.8 * plan_costs.SECOND  # a forecast that is taken up before the samplers' pilots
_MISJUDGED = 5  # times its forecast, that a solve may cost
_GLANCE = 0.05 * plan_costs.SECOND  # for a law in one or two directions, before paths that have no end
_LAST_CHANCE = 3 * plan_costs.SECOND


def named_solver(method: object) -> MasterEquation | None:
    """The method if it is the master equation, given as itself or as its text."""
    is_text = isinstance(method, str) and method.lstrip().startswith(MasterEquation.__name__)
    if not (is_text or isinstance(method, MasterEquation) or method is MasterEquation):
        return None
    return read_choice(method, MasterEquation, "method", "vs.MasterEquation()")


def read_accuracy(
    method: object,
    atol: float | None,
    rtol: float | None,
    rmse: float | None,
    paths: int | Iterable[int] | None,
    confidence: float,
) -> Accuracy:
    """The master equation needs none."""
    if named_solver(method) and all(each is None for each in (atol, rtol, rmse, paths)):
        return Accuracy(confidence=Accuracy.read(1.0, None, None, None, confidence).confidence)
    return Accuracy.read(atol, rtol, rmse, paths, confidence)


class InTheLongRun(Asked):
    """A long-run question as the solver reads it: once, and at any lag before that, on paths that have no end."""

    @cached_property
    def readings(self) -> Floats:
        return np.array([max([0.0, *(part.lag for part in self.parts if isinstance(part, Covariance))])])

    @cached_property
    def sides(self) -> list[View]:
        return self.views(np.inf)


def alone(asked: Asked, **changes: Any) -> Asked:
    """Without its baseline, and with the long run as one time."""
    values: dict[str, Any] = {field.name: getattr(asked, field.name) for field in fields(asked)}
    values |= {"baseline": None, **changes}
    return (InTheLongRun if asked.is_long_run else Asked)(**values)


class Solver(ABC):
    """Use `competing` inside the runner's context. Afterwards, if it is `found`, `result` has the answer.

    `method` is the master equation if that was named. With `competes`, the caller left the method to the planner.
    """

    first_tolerance = 1e-6  # when the planner tries it

    def __init__(
        self, asked: Asked, accuracy: Accuracy, method: MasterEquation | None, competes: bool
    ) -> None:
        self.asked, self.accuracy, self.named = asked, accuracy, method
        self.method, self.solves = method or MasterEquation(), Solves(asked.call.runner)
        self._competes = competes and accuracy.paths is None and may_enter()
        self.goal = accuracy if accuracy.atol or accuracy.rtol or accuracy.rmse else None
        self._best: Answers | None = None
        self._converged, self._reason = False, "The method was given."
        self._tried, self._why_not = 0.0, ""
        self._size: sizing.Size | None = None

    @property
    @abstractmethod
    def requests(self) -> Sequence[Request]:
        """Those of one solve, or ones like them. Raises `Unsolvable`."""

    @abstractmethod
    def answers(self, fineness: Fineness) -> Answers: ...

    @abstractmethod
    def dataset(self, answers: Answers) -> xr.Dataset: ...

    @property
    def found(self) -> bool:
        return self._converged or (self.named is not None and self._has_answer)

    def solve(self) -> None:
        """For the method that was named. It keeps the best that it has, if a finer solve is too large."""
        try:
            self._refine(self.method.tolerance, Allowance())
        except Unsolvable as error:
            raise ModelError(f"MasterEquation() cannot solve for {error}. Leave method out.") from None
        except TooLarge as error:
            if not self._has_answer:
                raise ModelError(
                    f"This is too large for MasterEquation(): {error}. Leave method out, to have it sampled."
                ) from None
            self._why_not = f"A finer solve was given up, as {error}."
        except OutOfTime:
            if not self._has_answer:
                raise SimulationError(
                    f"Stopped by {self.asked.call.runner.stopped} before the master equation was solved. Allow more "
                    "time, or leave method out."
                ) from None

    @property
    def _has_answer(self) -> bool:
        return self._best is not None and bool(np.isfinite(self._best.half_width).any())

    def _refine(self, tolerance: float, allowance: Allowance) -> None:
        self.solves.allowance = allowance
        for answers, will_do in refined(self.answers, tolerance, self.goal, allowance):
            if will_do or not self._converged:
                self._best, self._converged = answers, will_do
        if not self._has_answer:
            raise TooLarge("some paths go on for ever among more states than could be searched")

    @contextmanager
    def competing(self) -> Iterator[None]:
        """Around the sampling, which ends early if the solver wins. Begin that with `look_first`."""
        try:
            with entered(self._consider if self._competes else None):
                yield
        except SimulationError:
            may_try = self._competes and self.asked.call.endless and not self.asked.call.runner.stopped
            if not (may_try and self._try(_LAST_CHANCE, "no paths that could be run would answer this")):
                raise

    def look_first(self) -> None:
        """Solve if that was named. Paths that have no end may take any time, so try a small law before running one."""
        if self.named:
            self.solve()
            raise Won
        if not (self._competes and self.asked.call.endless):
            return
        with suppress(Unsolvable):
            most = max(map(sizing.directions, self.requests))
            work = _GLANCE * {0: 3, 1: 3, 2: 1}.get(most, 0) * len(self.requests)
            if self.accuracy.rtol and not self.accuracy.atol and most < 5:
                # Paths that are this cheap and vary this little would still be as many.
                work = max(work, min(_VAIN * 2000 * (0.2 / self.accuracy.rtol) ** 2, _LAST_CHANCE))
            if work and self._try(work, "its states are few, and paths with no last time may be very long"):
                raise Won

    def _consider(self, offer: Offer) -> str:
        job = min(offer.job, plan_costs.LONGEST_JOB)
        try:
            size = self._forecast(offer)
        except Unsolvable as error:
            return f"it cannot solve for {error}"
        if size is None:
            work = 0.0 if offer.may_fall else _VAIN * job
        elif size.states > 3 * MOST_STATES or size.work > (min(job, _AT_ONCE) if offer.may_fall else job):
            return f"pilots put it at about {size.states:.0e} states".replace("e+0", "e").replace("e+", "e")
        else:
            work = min(job, max(_MISJUDGED * size.work, _VAIN * job))
            work = min(work, _LAST_CHANCE) if offer.may_fall else work
        rival = "plain exact paths" if offer.may_fall else "sampling"
        if self._try(work, f"it cost less than pilots forecast for {rival}"):
            raise Won
        return self._why_not or "a try would cost too much beside the job"

    def _forecast(self, offer: Offer) -> sizing.Size | None:
        requests = self.requests
        # A difference may offer paths of both of its sides, whose counts have other names.
        rows = self.asked.ensemble.network.species
        if (
            self._size is None
            and offer.network
            and offer.snapshots
            and set(rows) <= offer.network.row_of.keys()
        ):
            states, work = sizing.forecast(requests[0], offer.network, offer.snapshots, offer.events)
            self._size = sizing.Size(states, work * len(requests))
        return self._size

    def _try(self, work: float, why: str) -> bool:
        """Whether it meets the accuracy within that work, which must be well above that of any earlier try."""
        work = min(
            work, self.asked.call.runner.seconds_allowed * plan_costs.SECOND / plan_costs.SLOW_MACHINE / 2
        )
        if work < max(3 * self._tried, _GLANCE / 5):
            return False
        self._tried, self._why_not = work, "it did not meet the accuracy"
        try:
            self._refine(self.first_tolerance, Allowance(work))
        except TooLarge as error:
            is_costly = "units of work" in str(error)
            self._why_not = "a short try did not finish" if is_costly else str(error)
            self._tried = work if is_costly else np.inf
        except Unsolvable as error:
            self._tried, self._why_not = np.inf, f"it cannot solve for {error}"
        except (SimulationError, OutOfTime):  # paths may never meet a fault that is this unlikely
            self._tried, self._why_not = np.inf, "its try failed"
        else:
            self._tried = np.inf
        self._reason = f"The master equation was chosen because {why}."
        return self._converged

    def result(self) -> xr.Dataset:
        answers, call = self._best, self.asked.call
        assert answers is not None
        result = self.dataset(answers)
        result["converged"] = (), self._converged, {"long_name": "whether the accuracy was met"}
        if self.accuracy.rmse is not None and "bias" not in result:
            result["bias"] = xr.zeros_like(result["half_width"]).assign_attrs(long_name="estimated bias")
        attrs = {"method": repr(self.method), "reason": self._reason, "states": self.solves.states}
        attrs |= self.accuracy.attrs()
        if not answers.is_bounded:
            attrs["diagnostics"] = (
                "The states that were left out have no bound here, so their share of the error is an estimate, "
                "checked by solving again on more states."
            )
        if not self._converged and call.runner.stopped:
            attrs["stopped_by"] = call.runner.stopped
            warn(f"Stopped by {call.runner.stopped} before the accuracy was met. Allow more time.", "stopped")
        elif np.isnan(answers.values).any():
            warn(
                "Some answers are NaN: given= never holds there, or a formula is undefined, as 0 / 0 is. See "
                "probability_given, or leave out those times."
            )
        elif not self._converged:
            cause = (
                self._why_not
                or "A finer solve gains no more: an answer may be 0, or need more digits than there are."
            )
            warn(f"The accuracy is not met. {cause} See half_width.")
        return result.assign_attrs(with_question(result.attrs | attrs, self.asked))
