"""The attributes of a model, for the modules that show or rebuild one."""

from __future__ import annotations

from collections.abc import Mapping

from vecssa.model.event import Event, Rule
from vecssa.model.expression import Expression
from vecssa.model.reaction import Channel, Formula, Reaction
from vecssa.model.table import Value


class ModelParts:
    species: Mapping[str, int]
    reactions: tuple[Reaction, ...]
    parameters: Mapping[str, Value]
    volume: float
    events: tuple[Event, ...]
    observables: Mapping[str, Formula]
    flows: Mapping[str, Formula]
    name: str | None
    units: Mapping[str, str]
    notes: tuple[str, ...]
    # The same model with its text read and its observables written out: what the kernels work from.
    channels: tuple[Channel, ...]
    rules: tuple[Rule, ...]
    definitions: Mapping[str, Expression]
    flow_laws: Mapping[str, Expression]
