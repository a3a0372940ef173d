"""SBML events, whose delays and priorities say more than ours can."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

from vecssa.errors import ModelError
from vecssa.formats.repeats import MARK, as_instants
from vecssa.formats.symbols import Symbols
from vecssa.model.expression import (
    LOGICAL,
    TIME,
    ZERO,
    Call,
    Expression,
    Number,
    call,
    names_in,
    substitute,
    subtract,
)
from vecssa.model.syntax import NUMBER

_OWN_PRIORITY = re.compile(rf"<(?:\w+:)?ownPriority\b[^<>]*>\s*(-?{NUMBER})\s*<")


@dataclass(frozen=True)
class FileEvent:
    """An event as the file has it."""

    label: str
    trigger: Expression
    assignments: Mapping[str, Expression]
    delay: Expression
    priority: Expression | None
    at_start: bool
    persistent: bool
    early_values: bool  # whether assignments are worked out when it is triggered, not when it is carried out
    own_priority: float | None  # the Model's, if `save_model` wrote a rank in its place

    def rewritten(self, rewrite: Callable[[Expression], Expression]) -> FileEvent:
        return replace(
            self,
            trigger=rewrite(self.trigger),
            assignments={name: rewrite(value) for name, value in self.assignments.items()},
            delay=rewrite(self.delay),
            priority=None if self.priority is None else rewrite(self.priority),
        )


def read_events(model: Any, symbols: Symbols) -> list[FileEvent]:
    events = []
    for position, event in enumerate(model.getListOfEvents(), start=1):
        label = event.getName() or event.getId() or f"event {position}"
        what = f"The event {label!r}"
        trigger, delay, priority = (
            symbols.math.read(part.getMath(), what) if part is not None and part.isSetMath() else None
            for part in (event.getTrigger(), event.getDelay(), event.getPriority())
        )
        if trigger is None:
            symbols.notes.append(f"{what} has no trigger, so it never fires.")
            continue
        assignments = {}
        for assignment in event.getListOfEventAssignments():
            name = symbols.target(assignment.getVariable(), what)
            if name in symbols.rules or name in assignments:
                raise ModelError(f"{what} assigns to {name} twice, or against an assignment rule. Keep one.")
            if assignment.isSetMath():
                assignments[name] = symbols.math.read(assignment.getMath(), what, draws=True)
        if MARK in event.getAnnotationString():
            trigger = as_instants(trigger)
        switch = event.getTrigger()
        at_start = switch.isSetInitialValue() and not switch.getInitialValue()
        persistent = not switch.isSetPersistent() or switch.getPersistent()
        early = not event.isSetUseValuesFromTriggerTime() or event.getUseValuesFromTriggerTime()
        noted = _OWN_PRIORITY.search(event.getAnnotationString())
        own = float(noted[1]) if noted else None
        events.append(
            FileEvent(label, trigger, assignments, delay or ZERO, priority, at_start, persistent, early, own)
        )
    return events


def own_priorities(events: list[FileEvent]) -> list[FileEvent]:
    """The priorities that a saved Model had, unless the file has since been given another order."""
    own = [event.own_priority for event in events if event.own_priority is not None]
    ranks = [event.priority.value for event in events if isinstance(event.priority, Number)]
    if not len(own) == len(ranks) == len(events) or firing_order(own) != firing_order(ranks):
        return events
    return [replace(event, priority=Number(value)) for event, value in zip(events, own, strict=True)]


def firing_order(priorities: list[float]) -> list[int]:
    """The places of events in the order in which they fire: highest first, and equals as listed."""
    return sorted(range(len(priorities)), key=lambda place: -priorities[place])


def without_delay(event: FileEvent, constants: Collection[str]) -> FileEvent:
    """The same event with a later trigger. Its formulas must have their rules written out."""
    delay, threshold = event.delay, _threshold(event.trigger)
    if delay == ZERO:
        return event
    timed = {"time", *constants}
    obstacle = None
    if not names_in(event.trigger) <= timed:
        obstacle = "its trigger depends on the state"
    elif not names_in(delay) <= set(constants):
        obstacle = "the delay changes during a run"
    elif event.early_values and not names_in(*event.assignments.values()) <= timed:
        obstacle = "it assigns values taken from the state when it was triggered (useValuesFromTriggerTime)"
    elif not event.persistent and _trend(call("or", event.trigger, 0)) not in (0, 1):
        obstacle = "it can be cancelled while it waits (persistent is false)"
    elif isinstance(delay, Number) and not delay.value > 0:
        obstacle = f"the delay is {delay.value:g}"
    if obstacle:
        raise ModelError(
            f"The event {event.label!r} has a delay, and {obstacle}. Event delays are supported only where "
            "they amount to a later time in the trigger. Remove the delay, or put it in the trigger."
        )
    earlier = {"time": subtract(TIME, delay)}
    # Until the delay is over, the trigger keeps the value with which the file's own trigger sets out.
    before = ZERO if event.at_start else substitute(event.trigger, {"time": 0.0})
    trigger = call("where", call("lt", TIME, delay), before, substitute(event.trigger, earlier))
    if isinstance(event.trigger, Number) and event.trigger != ZERO:
        threshold = ZERO
    if isinstance(threshold, Number) and before == ZERO:
        trigger = call("ge", TIME, call("add", max(threshold.value, 0.0), delay))
    assignments = {
        name: substitute(value, earlier) if event.early_values else value
        for name, value in event.assignments.items()
    }
    return replace(event, trigger=trigger, assignments=assignments, delay=ZERO, early_values=False)


def _threshold(trigger: Expression) -> Expression | None:
    """The `c` of a trigger that is just `time >= c`, in any of its spellings."""
    if isinstance(trigger, Call) and trigger.function in ("ge", "gt", "le", "lt"):
        larger, smaller = trigger.arguments[:: 1 if trigger.function in ("ge", "gt") else -1]
        if larger == TIME and "time" not in names_in(smaller):
            return smaller
    return None


def _trend(node: Expression) -> int | None:
    """1 if a formula of time and constants plainly never falls, -1 if it never rises, 0 if both, else None."""
    if not isinstance(node, Call) or "time" not in names_in(node):
        return int(node == TIME)
    signs: dict[str, list[float]] = {
        **dict.fromkeys(("add", "min", "max", "floor", "ceil", "and", "or"), [1.0] * len(node.arguments)),
        **{"neg": [-1], "not": [-1], "ge": [1, -1], "gt": [1, -1], "le": [-1, 1], "lt": [-1, 1]},
    }
    first, last = node.arguments[0], node.arguments[-1]
    if len(node.arguments) == 2 and isinstance(first, Number):
        signs["mul"] = [0, first.value]
    if isinstance(last, Number):
        signs["div"] = [last.value, 0]
    if node.function not in signs:
        return None
    rises = set()
    for sign, part in zip(signs[node.function], node.arguments, strict=True):
        is_number_as_truth = node.function in ("and", "or", "not") and not _is_test(part)
        if (trend := _trend(part)) is None or (trend and is_number_as_truth):
            return None
        rises |= {trend * sign > 0} if trend else set()
    return None if len(rises) > 1 else 1 if True in rises else -1


def _is_test(node: Expression) -> bool:
    return isinstance(node, Call) and node.function in LOGICAL


def check_order(events: list[FileEvent], constants: Mapping[str, float]) -> list[str]:
    """Refuse, or else give a doubt about, events whose effect when due together is not what SBML asks.

    Ours go by priority and then as listed, are never cancelled, and work out their values in their turn.
    """
    events = sorted(events, key=lambda event: -getattr(event.priority, "value", 0.0))
    triggers = [substitute(event.trigger, constants) for event in events]
    instants = [getattr(_threshold(trigger), "value", None) for trigger in triggers]
    reads = [names_in(*event.assignments.values()) for event in events]
    watches = [names_in(trigger) for trigger in triggers]
    writers = Counter(name for event in events for name in event.assignments)

    def may_coincide(i: int, j: int) -> bool:
        if instants[i] is None and instants[j] is None:
            return True
        if instants[i] is not None and instants[j] is not None:
            return instants[i] == instants[j]
        # A reaction never fires just at a set time, so it takes the start, or a third event.
        timed, other = (i, j) if instants[j] is None else (j, i)
        pair = Counter([*events[i].assignments, *events[j].assignments])
        third = any(writers[name] > pair[name] for name in watches[other])
        return third or "time" in watches[other] or not instants[timed]

    doubts: list[str] = []
    for i, j in combinations(range(len(events)), 2):
        first, second = events[i], events[j]
        if not may_coincide(i, j):
            continue
        written, certain = (
            first.assignments.keys(),
            triggers[i] == triggers[j] or None not in (instants[i], instants[j]),
        )
        if second.early_values and written & reads[j]:
            conflict = "the second would use values from before the first (useValuesFromTriggerTime)"
        elif not second.persistent and written & watches[j]:
            conflict = "the first could cancel the second (persistent is false)"
        elif first.priority == second.priority is not None and (
            written & {*second.assignments, *reads[j]} or second.assignments.keys() & reads[i]
        ):
            conflict, certain = "their equal priorities would put them in random order", False
        else:
            continue
        pair = f"events {first.label!r} and {second.label!r} fall due together"
        if certain:
            raise ModelError(
                f"The {pair}, and {conflict}, which is not supported. Merge them into one event."
            )
        doubts = doubts or [
            f"If the {pair}, then in SBML {conflict}. Here they simply go one after the other."
        ]
    return doubts
