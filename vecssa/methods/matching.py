"""How a smaller model's channels and species line up with those of a full network."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from vecssa.errors import ModelError, suggest
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.kinetics import Kinetics
from vecssa.kernels.network.marks import KEY
from vecssa.kernels.network.network import Network
from vecssa.kernels.network.program import Program
from vecssa.methods.simplified import find_channels, sides_of
from vecssa.model.bounds import bounds
from vecssa.model.expression import TIME, Expression, Number, Symbol, names_in
from vecssa.model.model import Model
from vecssa.model.syntax import parse, write
from vecssa.model.table import Table, as_formula


class Matching:
    """`network` is the smaller model, bound to the call that `full` is. `channels` pairs (its own, the full's).

    A row of the full state that the smaller model cannot give is carried along in its state, as it started.
    """

    def __init__(
        self, model: Model, channels: Mapping[str | int, str | int], species: Mapping[str, str], full: Network
    ) -> None:
        constants = full.kinetics.constants
        known = [*full.species, *full.kinetics.ranges, *constants]
        meanings = {name: parse(formula) for name, formula in species.items()}
        for name, formula in meanings.items():
            for unknown in sorted(names_in(formula) - set(known)):
                raise ModelError(
                    f"species matches {name} with {unknown!r}, no species or parameter of the full model. "
                    f"{suggest(unknown, known)}"
                )
        meanings |= {
            n: Symbol(n) for n in (*model.species, *model.parameters) if n in known and n not in meanings
        }
        renamed = {own: meaning.name for own, meaning in meanings.items() if isinstance(meaning, Symbol)}
        self.channels = _match_channels(model, channels, renamed, full)

        readings: dict[str, Expression] = {n: Symbol(n) for n in model.species if n not in renamed}
        readings |= {theirs: Symbol(own) for own, theirs in renamed.items()}
        readings |= {name: formula for name, formula in model.definitions.items() if name in full.species}
        if not readings.keys() & set(full.species):
            raise ModelError(
                "The smaller model shares no species with the full one. Say what its species stand for, as in "
                "Reduced(model, species={'Product': 'P'})."
            )
        held = {
            f"@held {name}": name for name in (*full.species, *full.kinetics.ranges) if name not in readings
        }
        readings |= {name: Symbol(own) for own, name in held.items()}

        starts: dict[str, Expression] = {
            name: full.bind(meanings.get(name, as_formula(value)))
            for name, value in {**model.species, **model.parameters}.items()
        }
        starts |= {own: Symbol(name) for own, name in held.items()}
        spans = dict.fromkeys([*full.species, TIME.name], (0.0, np.inf)) | full.kinetics.ranges
        tables = {n: t for n in model.parameters if isinstance(t := constants.get(renamed.get(n, "")), Table)}
        values = {name: start for name, start in starts.items() if name not in {*model.species, *tables}}
        kinetics = Kinetics(
            list(model.species),
            model.channels,
            model.rules,
            {name: getattr(start, "value", 0.0) for name, start in values.items()} | tables,
            {name: bounds(start, spans) for name, start in values.items() if not isinstance(start, Number)},
            full.end,
            full.origin,
        )
        self.network, self._key_row = Network(kinetics), full.row_of.get(KEY)
        self._starts = {name: start for name, start in starts.items() if name in self.network.row_of}
        self._start_program = Program(list(self._starts.values()), full.row_of)
        self._readings = {
            full.row_of[n]: self.network.bind(f) for n, f in readings.items() if n in full.row_of
        }
        for row, formula in self._readings.items():
            if TIME.name in names_in(formula):
                raise ModelError(
                    f"The smaller model's {full.names[row]} stands for a species, so it cannot use time. Rename it."
                )
        self._programs: dict[tuple[int, ...], Program] = {}

    def start(self, state: Floats) -> Floats:
        """The smaller model's state at time 0, from the full one's."""
        network = self.network
        own = np.repeat(network.start([0.0] * len(network.species))[:, None], state.shape[1], axis=1)
        with np.errstate(all="ignore"):
            own[[network.row_of[name] for name in self._starts]] = self._start_program(state, state.shape[1:])
            counts = own[: len(network.species)]
            whole = np.rint(counts)
            faulty = np.argwhere(~(np.isclose(counts, whole, 1e-14, 1e-9) & (whole >= 0) & (whole < np.inf)))
        if faulty.size:
            name = network.species[faulty[0, 0]]
            raise ModelError(
                f"The smaller model's {name} would start at {write(self._starts[name])} = "
                f"{counts[tuple(faulty[0])]:g}, which is no count. Match it with a whole number, say by floor(...)."
            )
        counts[:] = whole
        if KEY in network.row_of and self._key_row is not None:
            own[network.row_of[KEY]] = state[self._key_row]
        return own

    def reader(self, rows: tuple[int, ...]) -> Program:
        """These rows of the full state, from the smaller model's."""
        if rows not in self._programs:
            self._programs[rows] = Program([self._readings[row] for row in rows], self.network.row_of)
        return self._programs[rows]


def _match_channels(
    model: Model, stated: Mapping[str | int, str | int], renamed: Mapping[str, str], full: Network
) -> tuple[tuple[int, int], ...]:
    pairs: dict[int, int] = {}
    for mine, theirs in stated.items():
        own = find_channels(mine, model.channels, "channels, on the side of the smaller model,")
        other = find_channels(theirs, full.kinetics.channels, "channels, on the side of the full model,")
        if len(own) != len(other):
            raise ModelError(
                f"channels matches {mine!r}, which is {len(own)} channel(s), with {theirs!r}, which is "
                f"{len(other)}. Match them one to one, by equation or index."
            )
        for i, j in zip(own, other, strict=True):
            if i in pairs or j in pairs.values():
                twice = model.channels[i] if i in pairs else full.kinetics.channels[j]
                raise ModelError(
                    f"channels matches {twice.label!r} twice. Give each channel one partner at most."
                )
            pairs[i] = j
    for by_name in (True, False):
        for i, one in enumerate(model.channels):
            taken, equation = set(pairs.values()), sides_of(one, renamed)
            for j, each in enumerate(full.kinetics.channels if i not in pairs else ()):
                if j not in taken and (one.label == each.label if by_name else equation == sides_of(each)):
                    pairs[i] = j
                    break
    return tuple(sorted(pairs.items()))
