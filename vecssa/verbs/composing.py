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

    def answer(self, statistic: object, view: View) -> tuple[Expression, str]:
        """A statistic's answer in one view, and its text."""
        given = self.given(view)
        if isinstance(statistic, Variance | Covariance):
            self._asked.probe(statistic, view)
            *probes, text = statistic.factors(view, self._asked.readings)
            a, b = (self.row(*each) for each in zip([*statistic.parts()] * 2, probes, strict=False))
            return self.formulas.covariance(given, a, b), text
        if isinstance(statistic, Derived):
            return self._derived(statistic, view)
        inner = statistic.formula if isinstance(statistic, Quantile) else statistic
        row = self.row(inner, probe := self._asked.probe(inner, view))
        if isinstance(statistic, Quantile):
            return self.formulas.quantile(
                given, row, statistic.q
            ), f"{100 * statistic.q:g}% quantile of {probe.text}"
        return self.formulas.mean(given, row), probe.text

    def _derived(self, statistic: Derived, view: View) -> tuple[Expression, str]:
        node, parameters = parse(statistic.formula), view.own.model.parameters
        values: dict[str, Expression | float] = {}
        for name in sorted(names_in(node)):
            if name in statistic.statistics or name in parameters or name == "time":
                values[name] = self.answer(statistic.statistics.get(name, name), view)[0]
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
        return substitute(node, values), statistic.formula


def composed(asked: Asked) -> tuple[Question, Formulas, list[str]]:
    """The question of the means, the formulas of each answer and then of each note, and the answers' texts."""
    composer, texts = Composer(asked), []
    formulas = composer.formulas
    for statistic, views in asked.rows:
        (first, text), *second = (composer.answer(statistic, view) for view in views)
        formulas.answers.append(subtract(first, second[0][0]) if second else first)
        texts.append(text)
    formulas.wanted = len(texts)
    for note in asked.notes:
        chance = formulas.chance(composer.given(note.view))
        formulas.answers.append(composer.answer(note.statistic, note.view)[0] if note.conditional else chance)
    return asked.of_probes(composer.probes), formulas, texts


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
