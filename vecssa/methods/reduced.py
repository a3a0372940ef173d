"""A smaller model that stands in for the one asked about (thesis Example 7.2)."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from vecssa.errors import ModelError, shorten, suggest
from vecssa.kernels.arrays import Floats, Integers
from vecssa.kernels.exact.run import ExactRun
from vecssa.kernels.exact.stepper import Stepper
from vecssa.kernels.exact.steppers.cheapest import next_reaction_stepper
from vecssa.kernels.exact.steppers.next_reaction import Gaps
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.adapters import ReducedAdapter
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.run import Run
from vecssa.methods.direct import Direct
from vecssa.methods.matching import Matching
from vecssa.methods.simplified import Simplified, find_channels, read_reference
from vecssa.model.event import Event
from vecssa.model.expression import ONE
from vecssa.model.frozen import FrozenMapping
from vecssa.model.model import Model
from vecssa.model.reaction import Reaction, write_equation
from vecssa.model.syntax import parse, write
from vecssa.model.table import Table


@dataclass(frozen=True, repr=False)
class Reduced(Simplified):
    """Simulate a smaller model exactly, and read its state as that of the full one.

    Approximate. To remove the bias, use ``Multilevel([Reduced(...), Direct()])``: matched channels then share
    their Poisson processes, so that few paths of the full model are needed.

    Whatever has the same name in both models is matched without being listed, and so is a channel with the
    same equation. The smaller model takes matched initial counts and parameters from the call, sweeps included.
    A species that it lacks is read from its observable of that name, or else stays at its initial count.

    Parameters
    ----------
    model : Model
        The smaller model.
    channels : dict, optional
        From its reactions to those of the full model that they fire with, each by name, equation or index.
    species : dict, optional
        From its species, or parameters, to what they stand for in the full model: a name, or a formula such as
        ``"S + ES"``, which gives the value at time 0.

    References
    ----------
    Lester (2017), section 7.2.2.

    Examples
    --------
    >>> import vecssa as vs
    >>> full = vs.Model({"M": 0, "P": 0}, [vs.Reaction("-> M", rate=9), vs.Reaction("M -> P", rate=100)])
    >>> direct = vs.Model({"P": 0}, [vs.Reaction("-> P", rate=9)])
    >>> ladder = vs.Multilevel([vs.Reduced(direct, channels={"-> P": "-> M"}), vs.Direct()])
    >>> round(float(vs.estimate(full, "P", 1, method=ladder, atol=0.2, seed=1)["estimate"]))
    9
    """

    model: Model
    channels: Mapping[str | int, str | int] = FrozenMapping({})  # type: ignore[assignment]
    species: Mapping[str, str] = FrozenMapping({})
    kind = "reduced"

    def __post_init__(self) -> None:
        model = _from_literal(self.model) if isinstance(self.model, dict) else self.model
        if not isinstance(model, Model):
            raise ModelError(f"Reduced takes the smaller model, a vs.Model, not {shorten(model)}.")
        for name in (name for name, value in model.parameters.items() if isinstance(value, Table)):
            raise ModelError(
                f"The smaller model's {name} is a Table. Give it a number there, and the Table to the full model's "
                "parameter of that name, which it then follows."
            )
        channels: dict[Any, str | int] = {
            read_reference(own, "channels"): read_reference(full, "channels")
            for own, full in _pairs(self.channels, "channels", "{'S -> P': 'ES -> E + P'}")
        }
        for reference in channels:
            find_channels(reference, model.channels, "channels, on the side of the smaller model,")
        species, known = {}, [*model.species, *model.parameters]
        for name, formula in _pairs(self.species, "species", "{'S': 'S + ES'}"):
            if name not in known:
                raise ModelError(
                    f"species has the key {shorten(name)}, no species or parameter of the smaller model. "
                    f"{suggest(name, known)}"
                )
            species[str(name)] = write(parse(formula, f"The match of {name}"))
        self._set(model=model, channels=FrozenMapping(channels), species=FrozenMapping(species))

    def __repr__(self) -> str:
        matches = "".join(
            f", {key}={getattr(self, key)!r}" for key in ("channels", "species") if getattr(self, key)
        )
        return f"Reduced({_as_literal(self.model)!r}{matches})"

    def __eq__(self, other: object) -> bool:
        """Channels are matched by their names, which the equality of models leaves out."""
        return isinstance(other, Reduced) and repr(self) == repr(other)

    def __hash__(self) -> int:
        return hash(self.model)

    @property
    def whole_counts(self) -> bool:
        return not self.model.observables  # they may stand for species

    def matching(self, network: Network) -> Matching:
        return _matching(self, network)

    def jumping(self, network: Network) -> Sequence[int]:
        return [full for _, full in self.matching(network).channels]

    def check(self, network: Network) -> None:
        super().check(network)
        if self.model.flows or network.kinetics.flows:
            raise ModelError(
                "Reduced(...) cannot run a model with flows. Use Direct(), a leap or Hybrid(...)."
            )
        self.matching(network)

    def check_driven(self, network: Network) -> None:
        self.matching(network).network.refuse("CommonProcess()", {"delay": "Use SplitPropensity()."})

    def start(
        self, network: Network, state: Floats, rng: np.random.Generator, time: float | Floats = 0.0
    ) -> Run:
        matching = self.matching(network)
        return _ReducedRun(matching, state, Direct().stepper(matching.network, rng, state.shape[1]), time)

    def start_driven(self, network: Network, state: Floats, gaps: Gaps, rng: np.random.Generator) -> Run:
        matching = self.matching(network)
        process_of = network.size + np.arange(matching.network.size)
        for own, full in matching.channels:
            process_of[own] = full

        def own_gaps(columns: Integers, channels: Integers, numbers: Integers) -> Floats:
            return gaps(columns, process_of.take(channels), numbers)

        return _ReducedRun(matching, state, next_reaction_stepper(matching.network, rng, own_gaps), 0.0)


class _ReducedRun(ExactRun):
    """A run of the smaller model, which is started, read and watched in terms of the full one."""

    def __init__(self, matching: Matching, state: Floats, stepper: Stepper, time: float | Floats) -> None:
        super().__init__(matching.network, matching.start(state), stepper, time)
        self._matching = matching

    def read(self, rows: Sequence[int]) -> Floats:
        return self._matching.reader(tuple(rows))(self.state, self.now.shape)

    def watch(self, observers: Iterable[Observer]) -> None:
        self.observer = ReducedAdapter(observers, self._matching.reader)


@lru_cache(maxsize=8)
def _matching(method: Reduced, network: Network) -> Matching:
    return Matching(method.model, method.channels, method.species, network)


def _pairs(given: object, what: str, example: str) -> list[tuple[Any, Any]]:
    if not isinstance(given, Mapping | None):
        raise ModelError(
            f"{what} must be a dict from the smaller model to the full one, such as {example}, not {shorten(given)}."
        )
    return list((given or {}).items())


def _as_literal(model: Model) -> dict[str, Any]:
    """The model in plain values, so that the text kept in a result can be read back without being run."""
    parts = {
        "species": dict(model.species),
        "reactions": [
            [write_equation(c.reactants, c.products) or "->", write(c.propensity), write(c.delay), c.label]
            + [write(c.burst)] * (c.burst != ONE)
            for c in model.channels
        ],
        "parameters": dict(model.parameters),
        "events": [
            [write(r.trigger), {name: write(f) for name, f in r.assignments}, r.label, r.at_start, r.priority]
            for r in model.rules
        ],
        "observables": {name: write(formula) for name, formula in model.definitions.items()},
    }
    return {key: part for key, part in parts.items() if part}


def _from_literal(parts: dict[str, Any]) -> Model:
    try:
        return Model(
            parts["species"],
            [
                Reaction(equation, None, *rest[:3], burst=[*rest, 1][3])
                for equation, *rest in parts.get("reactions", ())
            ],
            parts.get("parameters"),
            events=[
                Event(*rest, at_start=first, priority=rank) for *rest, first, rank in parts.get("events", ())
            ],
            observables=parts.get("observables"),
        )
    except (LookupError, TypeError, ValueError):
        raise ModelError(f"Reduced takes the smaller model, a vs.Model, not {shorten(parts)}.") from None
