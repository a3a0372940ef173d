"""Choosing how to answer a question."""

from __future__ import annotations

from dataclasses import dataclass

from vecssa.estimators.accuracy import Accuracy
from vecssa.estimators.ladder import Controls
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.question import Question
from vecssa.execution.runner import Runner
from vecssa.methods.direct import Direct


@dataclass(frozen=True)
class Plan:
    ladder: Multilevel
    controls: Controls | None
    reason: str


def prepare(
    question: Question,
    accuracy: Accuracy,
    ladder: Multilevel | None,
    may_control: bool,
    seed: int,
    runner: Runner,
) -> Plan:
    """The plan for a call: the ladder given, or else plain exact paths."""
    if ladder is not None:
        return Plan(ladder, None, "The method was given.")
    return Plan(Multilevel([Direct()]), None, "Exact paths suit every model.")
