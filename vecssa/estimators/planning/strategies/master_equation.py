"""Offers to the solver of the master equation, before the other strategies' pilots and after them."""

from __future__ import annotations

from vecssa.estimators.planning.budget import Budget
from vecssa.estimators.planning.facts import Facts
from vecssa.estimators.planning.rival import Offer, offer


def before_pilots(facts: Facts, budget: Budget) -> str | None:
    return _offer(facts, facts.plain_cost, True)


def after_pilots(facts: Facts, budget: Budget) -> str | None:
    return _offer(facts, budget.best.cost if budget.best else facts.plain_cost, False)


def _offer(facts: Facts, job: float, may_fall: bool) -> str | None:
    snapshots = facts.sample.snapshots if facts.sample else None
    return offer(Offer(job, may_fall, facts.network, snapshots, facts.events))
