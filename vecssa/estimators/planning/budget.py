"""What planning may spend, and the best bid so far."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import ParamSpec, TypeVar

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.controls.base import NoControl
from vecssa.estimators.planning.plan import Bid
from vecssa.estimators.samplers import Sampler, Samples
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose, split_evenly, stream
from vecssa.kernels import plan_costs
from vecssa.kernels.observe.step_limit import StepLimit, TooManySteps

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _attempt(function: Callable[[], Result]) -> Result | None:
    """A leap that blows up, or weights that cannot be made, only rule out that plan."""
    try:
        return function()
    except (SimulationError, NoControl, TooManySteps):
        return None


def attempt(
    runner: Runner,
    work: float,
    function: Callable[Arguments, Result],
    *arguments: Arguments.args,
    **more: Arguments.kwargs,
) -> Result | None:
    """Gives None if it fails, or if the call has run out of time."""
    return next(
        iter(runner.map([Task(_attempt, (partial(function, *arguments, **more),), work or 1.0)])), None
    )


def sample_sides(
    sampler: Sampler, seed: int, key: tuple[int, ...], paths: int, most_steps: float, horizon: float = 0.0
) -> list[Samples]:
    """Each term's samples. At a deadline there may be fewer."""
    blocks = []
    for first, count in split_evenly(0, paths, sampler.width):
        limit = partial(StepLimit, most_steps, horizon)
        blocks.append(sampler.by_term(stream(seed, *key, first), first, count, limit))
        if blocks[-1][0].paths < count:
            break
    return [Samples.joined(side) for side in zip(*blocks, strict=True)]


class Budget:
    """A pilot runs only while it costs a small share of the best bid.

    So an easy question is answered at once, and a model that nothing helps loses little. `deadline` is the counted
    work that surely fits in the call's time. A pilot that would take most of the time left is skipped, as the job,
    which is larger, will then be cut short. That makes it `hurried`.
    """

    def __init__(self, seed: int, runner: Runner) -> None:
        self.seed, self.runner, self.spent = seed, runner, 0.0
        self.deadline = runner.seconds_allowed * plan_costs.SECOND / plan_costs.SLOW_MACHINE
        self.best: Bid | None = None
        self.cheapest: dict[str, Bid] = {}  # by name
        self.most_at_stake, self.pilots = plan_costs.LONGEST_JOB, 0
        self.hurried = False
        self.before: Callable[[float], None] = lambda work: None  # is told of each pilot

    @property
    def job(self) -> float:
        """The work that is at stake."""
        return min(self.best.cost if self.best else np.inf, self.deadline, self.most_at_stake)

    def affords(self, work: float, share: float = 1.0, job: float = np.inf) -> bool:
        """Whether a pilot may run, with that `share` of the usual allowance, if no more than `job` is at stake."""
        job = min(job, self.job)
        fits = work <= share * plan_costs.ONE_PILOT * job and self.spent + work <= plan_costs.ALL_PILOTS * job
        late = bool(self.runner.stopped) or self.runner.pace.seconds(work) > 0.6 * self.runner.seconds_left
        self.hurried |= fits and late
        return fits and not late

    def consider(self, bid: Bid) -> None:
        """Of the bids that have an answer by the deadline, the cheapest is best. Failing that, the soonest is."""

        def rank(each: Bid) -> tuple[float, float]:
            return max(each.least, self.deadline), each.cost

        self.cheapest[bid.name] = min(self.cheapest.get(bid.name, bid), bid, key=rank)
        if self.best is None or rank(bid) < rank(self.best):
            self.best = bid
            self.spent = min(
                self.spent, plan_costs.ONE_PILOT * self.job
            )  # what found this bid has paid its way

    def run(
        self,
        work: float,
        function: Callable[Arguments, Result],
        *arguments: Arguments.args,
        **more: Arguments.kwargs,
    ) -> Result | None:
        """Gives None if it fails, or if the call has run out of time."""
        self.spent += work
        self.before(work)
        return attempt(self.runner, work, function, *arguments, **more)

    def sides(self, work: float, sampler: Sampler, paths: int, most_steps: float) -> list[Samples] | None:
        self.pilots += 1
        key = Purpose.PLANNING, self.pilots
        self.before(work)
        with self.runner.timing(work):
            return self.run(work, sample_sides, sampler, self.seed, key, paths, most_steps)
