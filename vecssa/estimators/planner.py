"""From what the caller asked for to a plan: a ladder, its controls, and the reason for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vecssa.errors import SimulationError
from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.base import Weights
from vecssa.estimators.controls.calibrated import calibrate
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import Budget, sample_sides
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.named import controls_for
from vecssa.estimators.planning.plan import Bid, Plan
from vecssa.estimators.planning.strategies import exact_paths, hybrid, ladders, learning
from vecssa.estimators.question import Question
from vecssa.estimators.samplers import Sampler, Term
from vecssa.execution.runner import Runner, Task
from vecssa.execution.seeds import Purpose
from vecssa.kernels import plan_costs
from vecssa.kernels.arrays import Floats
from vecssa.methods.direct import Direct

Strategy = Callable[[Facts, Budget], Bid | str | None]

# In the order in which they bid: cheap pilots first, as a low bid spares the later ones.
STRATEGIES: Sequence[tuple[str, Strategy]] = [
    ("adjoint controls", exact_paths.adjoint_controls),
    ("a ladder of leaps", ladders.ladder_before_learning),
    ("learned controls", learning.learned_controls),
    ("a ladder of leaps", ladders.ladder),
    ("a Hybrid level", hybrid.hybrid_ladder),
]
_EXACT = Multilevel([Direct()])
_ROUGH_PATHS = 400


def prepare(
    question: Question,
    accuracy: Accuracy,
    ladder: Multilevel | None,
    may_control: bool,
    seed: int,
    runner: Runner,
) -> Plan:
    """Complete the ladder given with the controls that it asks for, or else choose the cheapest unbiased plan."""
    if ladder is None and accuracy.paths is not None:
        return Plan(_EXACT, reason="A fixed number of paths was asked for, so they are exact ones.")
    if ladder is not None and not ladder.control_variates:
        return Plan(ladder, reason="The method was given.")
    facts = Facts(question, accuracy, Budget(seed, runner), may_control or ladder is not None)
    return choose(facts.gather(), STRATEGIES) if ladder is None else _complete(ladder, facts)


def choose(facts: Facts, strategies: Sequence[tuple[str, Strategy]]) -> Plan:
    """Let each strategy bid, and give the best bid's plan, with the reasons for and against each."""
    budget = facts.budget
    budget.consider(plain := exact_paths.plain(facts, budget))
    outcomes: dict[str, Bid | str] = {}
    for name, strategy in strategies if facts.sample and not facts.is_easy else ():
        outcome = "time had run out" if budget.runner.stopped else strategy(facts, budget)
        if isinstance(outcome, Bid):
            budget.consider(outcome)
        earlier = outcomes.get(name)
        if outcome and not (
            isinstance(earlier, Bid) and (isinstance(outcome, str) or earlier.cost < outcome.cost)
        ):
            outcomes[name] = outcome
    best = budget.best or plain
    if not facts.exact_in_time and not plain.plan.first:
        return _without_exact_paths(facts, [each for each in outcomes.values() if isinstance(each, Bid)])
    in_time = max(
        4, facts.exact.paths_within(budget.deadline / (1 if len(best.plan.ladder.levels) == 1 else 3))
    )
    fallback = Plan(_EXACT, reason="Plain exact paths were used because the chosen leaps failed.")
    return replace(
        best.plan,
        reason=_reason(facts, best, plain, outcomes),
        risks=facts.risks if facts.sample and facts.sample.snapshots else None,
        in_time=in_time if budget.deadline < np.inf else None,
        reserve=_reserve(facts, plain, best.name),
        fallback=fallback if len(best.plan.ladder.levels) > 1 else None,
        work=best.cost if best.cost < np.inf else facts.exact(2),
    )


def _figures(number: float) -> str:
    return np.format_float_positional(number, 2, fractional=False, trim="-")


def _reason(facts: Facts, best: Bid, plain: Bid, outcomes: dict[str, Bid | str]) -> str:
    if facts.sample is None:
        return "Plain exact paths were chosen because no pilot could finish in time."
    if best is plain and facts.is_easy:
        return "Plain exact paths were chosen because they answer this in about the time that planning would take."
    gain = facts.plain_cost / max(best.cost, 1.0)
    why = f"pilots put the cost {_figures(gain)} times below that of plain exact paths"
    if best is plain:
        why = "nothing else was found to be clearly cheaper"
    elif not best.cost:
        why = "their first paths met the accuracy"
    against = []
    for name, outcome in outcomes.items():
        if isinstance(outcome, Bid) and outcome is not best:
            cost = facts.plain_cost if best is plain else best.cost
            late = outcome.cost < best.cost
            outcome = (
                "no answer by the deadline"
                if late
                else f"{_figures(outcome.cost / max(cost, 1.0))} times the cost"
            )
        against += [f"{name} ({outcome})"] * isinstance(outcome, str)
    verb = "was" if best.name.startswith("a ") else "were"
    return f"{best.name[0].upper()}{best.name[1:]} {verb} chosen because {why}. Not chosen: {'; '.join(against)}."


def _reserve(facts: Facts, plain: Bid, instead_of: str) -> Plan | None:
    """The best answer that the pilots hold."""
    reason = f"Time ran out before {instead_of} had an answer, so this is from the planner's first paths."
    if plain.plan.first:
        return replace(plain.plan, reason=reason, risks=facts.risks)
    method, samples = facts.rough or (facts.method, facts.sample)
    if samples is None:
        return None
    ladder, first = (
        Multilevel([method, Direct()]).checked(facts.network),
        replace(samples, values=samples.plain),
    )
    return Plan(ladder, reason=f"{reason} They are approximate.", first=first, risks=facts.risks, in_time=0)


def _without_exact_paths(facts: Facts, bids: list[Bid]) -> Plan:
    """The approximate levels of the best ladder, or else what the pilots hold."""
    best = min(
        (bid for bid in bids if len(bid.plan.ladder.levels) > 1), key=lambda bid: bid.cost, default=None
    )
    reserve = _reserve(facts, Bid(Plan(_EXACT), "", np.inf), "a ladder")
    plan = best.plan if best else reserve or Plan(_EXACT)
    seconds = _figures(facts.exact(1) / plan_costs.SECOND)
    reason = f"No exact path can finish in time: one would take about {seconds} s. "
    reason += "So only approximate levels were run." if best or reserve else "No leap can stand in for them."
    work = min(best.cost if best else facts.plain_cost, facts.plain_cost)
    work = (
        work
        if work < np.inf
        else facts.exact(max(200.0, float(facts.predicted_paths().max()) % np.inf or 0.0))
    )
    in_time = 0 if best or reserve else 4
    return replace(plan, reason=reason, risks=facts.risks, in_time=in_time, reserve=reserve, work=work)


def _complete(ladder: Multilevel, facts: Facts) -> Plan:
    wanted, budget = ladder.control_variates, facts.budget
    if isinstance(wanted, Weights):
        controls = budget.run(0, calibrate, facts.question, wanted, budget.seed)
    else:
        controls = controls_for(ladder, facts)
    if controls is None:
        why = (
            "time ran out before its controls were made" if budget.runner.stopped else "no control would pay"
        )
        return Plan(replace(ladder, control_variates=False), reason=f"The method was given, and {why}.")
    adopts = facts.accuracy.paths is None and ladder.levels == (controls.recipe.pilot,)
    ladder = replace(ladder, control_variates=controls.recipe)
    return Plan(ladder, controls, "The method was given, with controls.", controls.check if adopts else None)


def rough_samples(question: Question, ladder: Multilevel | None, seed: int, runner: Runner) -> Floats:
    """Some samples (output, path) to choose bins from, by leaps where those can stand in for exact paths."""
    budget = Budget(seed + 1, runner)  # so that they are not the estimate's own first paths
    budget.deadline /= 3
    cheap = [
        method for method in (ladder.levels if ladder else ()) if not method.exact and method.whole_counts
    ]
    if ladder and (cheap or not ladder.levels[-1].exact):
        arguments = (
            Sampler([Term(question, (cheap or ladder.levels)[-1])]),
            seed,
            (Purpose.BINS,),
            _ROUGH_PATHS,
            np.inf,
        )
        samples = next(runner.map([Task(sample_sides, arguments)]), [None])[0]
    else:
        facts = Facts(question, Accuracy(paths=(_ROUGH_PATHS,)), budget, False).gather(_ROUGH_PATHS, False)
        samples = facts.sample or (facts.rough and facts.rough[1])
    if not samples:
        raise SimulationError(
            "max_seconds ran out before the bins were chosen. Allow more time, or give bins=."
        )
    return samples.plain
