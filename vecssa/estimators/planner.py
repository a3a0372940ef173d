"""From what the caller asked for to a plan: a ladder, its controls, and the reason for them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.controls.base import Weights
from vecssa.estimators.controls.calibrated import calibrate
from vecssa.estimators.levels import FEWEST, PILOT
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.named import controls_for
from vecssa.estimators.planning.plan import Bid, Plan
from vecssa.estimators.planning.strategies import exact_paths, hybrid, ladders, learning, master_equation
from vecssa.estimators.question import Question
from vecssa.execution.runner import Runner
from vecssa.kernels import plan_costs
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.methods.hybrid import Deterministic

Strategy = Callable[[Facts, Budget], Bid | str | None]

# In the order in which they bid: cheap pilots first, as a low bid spares the later ones.
STRATEGIES: Sequence[tuple[str, Strategy]] = [
    ("the master equation", master_equation.before_pilots),
    ("exact paths with adjoint controls", exact_paths.adjoint_controls),
    ("a ladder of leaps", ladders.ladder_before_learning),
    ("exact paths with learned controls", learning.learned_controls),
    ("a ladder of leaps", ladders.ladder),
    ("a Hybrid level", hybrid.hybrid_ladder),
    ("the master equation", master_equation.after_pilots),
]
_EXACT = Multilevel([Direct()])
_NONE_FINISHED = "No exact path finished in time"


def prepare(
    question: Question,
    accuracy: Accuracy,
    ladder: Multilevel | None,
    may_control: bool,
    seed: int,
    runner: Runner,
) -> Plan:
    """Complete the ladder given with the controls that it asks for, or else choose the cheapest unbiased plan."""
    budget = Budget(seed, runner)
    if ladder is None and accuracy.paths is not None:
        plan = Plan(_EXACT, reason="A fixed number of paths was asked for, so they are exact ones.")
    elif ladder is not None and not ladder.control_variates:
        plan = Plan(ladder, reason="The method was given.")
    else:
        facts = Facts(question, accuracy, budget, may_control or ladder is not None)
        return choose(facts.gather(), STRATEGIES) if ladder is None else _complete(ladder, facts)
    if budget.deadline == np.inf or plan.ladder != _EXACT or question.ensemble.network.endless:
        return plan
    facts = Facts(question, accuracy, budget, False)
    facts.size_up(PILOT)
    if ladder is None:
        facts.reserve.before_exact(facts.exact(2))
    return replace(plan, reserve=facts.reserve.plan(_NONE_FINISHED), work=facts.rough_cost)


def choose(facts: Facts, strategies: Sequence[tuple[str, Strategy]]) -> Plan:
    """Let each strategy bid, and give the best bid's plan, with the reasons for and against each."""
    budget = facts.budget
    budget.consider(plain := exact_paths.plain(facts, budget))
    outcomes: dict[str, Bid | str] = {}
    for name, strategy in strategies if facts.sample else ():
        is_free = strategy is exact_paths.adjoint_controls and facts.adjoint_controls
        if facts.is_easy and not is_free:
            continue
        budget.hurried = False
        outcome = "time had run out" if budget.runner.stopped and not is_free else strategy(facts, budget)
        if isinstance(outcome, Bid):
            budget.consider(outcome)
        elif outcome and budget.hurried:
            outcome = "there was no time for a pilot"
        earlier = outcomes.get(name)
        if outcome and not (
            isinstance(earlier, Bid) and (isinstance(outcome, str) or earlier.cost < outcome.cost)
        ):
            outcomes[name] = outcome
    outcomes |= {name: budget.cheapest[name] for name in outcomes.keys() & budget.cheapest.keys()}
    best, bids = budget.best or plain, [each for each in (plain, *outcomes.values()) if isinstance(each, Bid)]
    begun = min((bid for bid in bids if bid.plan.first), key=lambda bid: bid.cost, default=None)
    if not facts.exact_in_time and not begun:
        return _without_exact_paths(facts, bids)
    is_ladder, why = len(best.plan.ladder.levels) > 1, f"Time ran out before {best.name} had an answer"
    facts.reserve.before_exact(2.5 * best.least)
    reserve = facts.reserve.plan(why)
    if begun and begun is not best:
        reason = f"{why}, so this is from the first {begun.name}."
        reserve = replace(begun.plan, reason=reason, risks=facts.known_risks)
    in_time = max(4, facts.exact.paths_within(budget.deadline / (3 if is_ladder else 1)))
    fallback = Plan(_EXACT, reason="Plain exact paths were used because the chosen leaps failed.")
    return replace(
        best.plan,
        reason=_reason(facts, best, plain, outcomes),
        risks=facts.known_risks,
        in_time=in_time if budget.deadline < np.inf else None,
        reserve=reserve,
        fallback=fallback if is_ladder else None,
        work=best.cost if facts.sample and facts.sample.paths >= FEWEST else facts.rough_cost,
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
    if best is plain and facts.budget.runner.stopped:
        why = "time ran out during planning"
    elif best is plain:
        why = "nothing else was found to be clearly cheaper"
    elif best.cost > plain.cost:
        why = "plain exact paths would have no answer by the deadline"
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
    others = f" Not chosen: {'; '.join(against)}." if against else ""
    return f"{best.name[0].upper()}{best.name[1:]} {verb} chosen because {why}.{others}"


def _without_exact_paths(facts: Facts, bids: list[Bid]) -> Plan:
    """The approximate levels of the best ladder, or else whatever can be had."""
    best = min(
        (bid for bid in bids if len(bid.plan.ladder.levels) > 1), key=lambda bid: bid.cost, default=None
    )
    facts.reserve.take_rough()
    seconds = _figures(facts.budget.runner.pace.seconds(facts.exact(1)))
    why = f"No exact path can finish in time, as one would take about {seconds} s"
    reserve, work = facts.reserve.plan(why), min(best.cost if best else np.inf, facts.rough_cost)
    if best:
        plan = replace(best.plan, reason=f"{why}, so only a ladder's approximate levels were run.")
        return replace(plan, risks=facts.known_risks, in_time=0, reserve=reserve, work=work)
    plan = reserve or Plan(_EXACT, reason=f"{why}, and nothing quicker can stand in for one.", in_time=4)
    return replace(plan, work=work)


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


def quick_pilot(question: Question, paths: int, seed: int, runner: Runner) -> tuple[Method, int]:
    """A method for samples that need only be roughly right, and how many of `paths` the deadline has room for."""
    if question.ensemble.network.endless:
        return Direct(), paths
    facts = Facts(question, Accuracy(paths=(paths,)), Budget(seed, runner), False)
    facts.size_up(paths)
    level = facts.stand_in if facts.exact(paths) > plan_costs.EASY else None
    if level is None and not facts.exact_in_time:
        level = next(iter(facts.leading), None)
        if level is None and facts.adjoints and not facts.network.spatial:
            return Deterministic(1e-2), 2
    cost = facts.leaping(level) if level else facts.exact
    spare = max(facts.budget.deadline / 6, 1.2 * cost(2))
    return level.method if level else Direct(), max(2, cost.paths_within(spare, paths))
