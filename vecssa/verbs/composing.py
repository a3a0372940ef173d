"""From statistics that are not one mean to `Formulas` of the means that they are made of."""

from __future__ import annotations

from collections.abc import Hashable

from vecssa.errors import ModelError, shorten, suggest
from vecssa.estimators.between_paths import Covariance, Derived, Quantile, Variance
from vecssa.estimators.combined import Formulas
from vecssa.estimators.conditions import ConditionProbe, WhereProbe
from vecssa.estimators.question import Question
from vecssa.estimators.statistics import Probe, View
from vecssa.model.expression import OVER_VOXELS, Call, Expression, names_in, substitute, subtract, walk
from vecssa.model.syntax import CONSTANTS, parse
from vecssa.verbs.questions import Asked


class Composer:
    """Gathers the `probes` that some answers are made of, each once."""

    def __init__(self, asked: Asked) -> None:
        self._asked, self.formulas = asked, Formulas()
        self.probes: list[Probe] = []
        self._places: dict[Hashable, int] = {}

    def _row(self, probe: Probe, key: Hashable) -> int:
        if key not in self._places:
            self._places[key] = len(self.probes)
            self.probes.append(probe)
        return self._places[key]

    def given(self, view: View) -> int | None:
        """The row of the condition on this side."""
        if self._asked.given is None:
            return None
        side = next(side for side in self._asked.sides if side.own is view.own)
        return self._row(ConditionProbe(self._asked.probe(self._asked.given, side)), id(side.own))

    def row(self, statistic: object, probe: Probe) -> int:
        view, given = probe.view, self.given(probe.view)
        key = (
            statistic if isinstance(statistic, str) else id(statistic),
            id(view.own),
            view.voxel,
            probe.times[0],
        )
        return self._row(probe if given is None else WhereProbe(self.probes[given], probe), key)

    def answer(self, statistic: object, view: View) -> Expression:
        given = self.given(view)
        if isinstance(statistic, Variance | Covariance):
            self._asked.probe(statistic, view)  # for its checks
            probes = statistic.factors(view, self._asked.readings)
            a, b = (self.row(*each) for each in zip([*statistic.parts()] * 2, probes, strict=False))
            return self.formulas.covariance(given, a, b)
        if isinstance(statistic, Derived):
            return self._derived(statistic, view)
        if isinstance(statistic, Quantile):
            row = self.row(statistic.formula, self._asked.probe(statistic.formula, view))
            return self.formulas.quantile(given, row, statistic.q)
        return self.formulas.mean(given, self.row(statistic, self._asked.probe(statistic, view)))

    def _derived(self, statistic: Derived, view: View) -> Expression:
        node, parameters = parse(statistic.formula), view.own.model.parameters
        values: dict[str, Expression | float] = {}
        for name in sorted(names_in(node)):
            if name in statistic.statistics or name in parameters or name == "time":
                values[name] = self.answer(statistic.statistics.get(name, name), view)
            elif name in CONSTANTS:
                values[name] = CONSTANTS[name]
            else:
                hint = (
                    f"Add {name}={name!r}."
                    if name in view.own.model.species
                    else suggest(name, statistic.statistics)
                )
                raise ModelError(
                    f"Derived uses {shorten(name)}, which is none of its keywords or a parameter. {hint}"
                )
        if any(isinstance(part, Call) and part.function in OVER_VOXELS for part in walk(node)):
            raise ModelError(
                "The formula of Derived cannot sum or index. Do that in the statistics that it names."
            )
        return substitute(node, values)


def composed(asked: Asked) -> tuple[Question, Formulas]:
    """The question of the means, and the formulas of each answer and then of each note."""
    composer = Composer(asked)
    formulas = composer.formulas
    for statistic, views in asked.rows:
        first, *second = (composer.answer(statistic, view) for view in views)
        formulas.answers.append(subtract(first, *second) if second else first)
    formulas.wanted = len(asked.rows)
    for note in asked.notes:
        chance = formulas.chance(composer.given(note.view))
        formulas.answers.append(composer.answer(note.statistic, note.view) if note.conditional else chance)
    return asked.of_probes(composer.probes), formulas


def formulated(asked: Asked) -> tuple[Question, Formulas | None]:
    """The question to sample and, if the answers are not its means, their formulas."""
    return composed(asked) if asked.is_composite else (asked.question(), None)


def where_given(asked: Asked) -> Question:
    """Each statistic where the condition holds and 0 elsewhere. It carries the notes, of which the first is that."""
    condition = ConditionProbe(asked.probe(asked.given, asked.sides[0]))
    rows = [(statistic, views[0]) for statistic, views in asked.rows]
    probes: list[Probe] = [WhereProbe(condition, asked.probe(*row)) for row in rows]
    notes = [WhereProbe(condition, asked.probe(note.statistic, note.view)) for note in asked.notes[1:]]
    return asked.of_probes([*probes, condition, *notes], len(asked.notes))


def conditional_means(question: Question) -> Formulas:
    """Every row that a question from `where_given` reports, given the condition."""
    rows = question.reported_units().size // question.cells
    formulas = Formulas(wanted=(given := rows - question.carried))
    formulas.answers = [
        formulas.chance(given) if row == given else formulas.mean(given, row) for row in range(rows)
    ]
    return formulas
