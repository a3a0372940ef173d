"""What the estimating verbs ask: a call's statistics, its condition and its baseline, as a `Question`."""

from __future__ import annotations

import copy
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from vecssa.errors import ModelError, shorten, suggest
from vecssa.estimators.baseline import DifferenceProbe, paired
from vecssa.estimators.between_paths import Composite, Covariance, Derived
from vecssa.estimators.functions import probe_of
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.path_statistics import Censored, FirstPassage, Passage, Stopped
from vecssa.estimators.question import Question
from vecssa.estimators.statistics import Probe, TimeAverage, View, parts_of_statistic, text_of
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.network.kinetics import FOR_EVER
from vecssa.methods.base import Method
from vecssa.model.expression import TIME, names_in
from vecssa.model.history import counters_in, looks_back
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.model.syntax import parse
from vecssa.results.labels import shared_coords, space_coords
from vecssa.verbs.arguments import read_choice
from vecssa.verbs.call import VerbCall, check_given

_WINDOW = 3  # burn-ins, over which a path's readings are averaged


def read_statistics(statistic: object) -> dict[str, object] | None:
    """Several statistics by their labels, or None if this is one. A list is labelled by what it holds."""
    if not isinstance(statistic, Mapping | list | tuple):
        return None
    if not statistic:
        raise ModelError(
            "There are no statistics in that dict or list. Give at least one, as in {'dimers': 'D'}."
        )
    if isinstance(statistic, Mapping):
        labelled = {str(key): value for key, value in statistic.items()}
    else:
        labelled = {text_of(each): each for each in statistic}
    if len(labelled) < len(statistic):
        raise ModelError("Two of the statistics have one label. Give a dict with a different key for each.")
    return labelled


def read_ladder(method: object) -> Multilevel:
    """Plain Monte Carlo is a ladder of one level."""
    chosen: Any = read_choice(method, (Method, Multilevel), "method", "vs.Direct() or vs.Multilevel([...])")
    return chosen if isinstance(chosen, Multilevel) else Multilevel([chosen])


def read_baseline(baseline: object, call: VerbCall) -> VerbCall | None:
    """The call with the baseline's values, or with its model."""
    model = call.model
    if isinstance(baseline, Model | SpatialModel):
        if baseline == model:
            return replace(call, model=baseline, parameters={}, initial={})
        parameters = {name: value for name, value in call.parameters.items() if name in baseline.parameters}
        initial = {name: value for name, value in call.initial.items() if name in baseline.species}
        return replace(call, model=baseline, parameters=parameters, initial=initial)
    if baseline is None:
        return None
    if not isinstance(baseline, Mapping):
        raise ModelError(
            f"baseline must be a dict such as {{'beta': 0.3}}, or a Model, not {shorten(baseline)}."
        )
    known = [*(model.model if isinstance(model, SpatialModel) else model).parameters, *model.species]
    for name in (name for name in baseline if name not in known):
        raise ModelError(f"baseline names {shorten(name)}, no parameter or species. {suggest(name, known)}")
    initial = {name: value for name, value in baseline.items() if name in model.species}
    return call.with_values({name: value for name, value in baseline.items() if name not in initial}, initial)


@dataclass(frozen=True)
class Note:
    """A mean that is reported beside the answers: of `statistic` in a `view`, about one `answer` or all."""

    name: str
    statistic: object
    view: View
    answer: int | None = None
    conditional: bool = True


@dataclass(frozen=True)
class Asked:
    """`taken` are the result's own names. Without `stops_early` or `noted` it is asked as format 1 did.

    `horizon` and `burn_in` come from `endless.scouted`. An infinite burn-in means that paths come to rest.
    """

    call: VerbCall
    statistic: object
    taken: Collection[str]
    given: object = None
    baseline: VerbCall | None = None
    stops_early: bool = True
    noted: bool = True
    horizon: float = 1.0
    burn_in: float | None = None

    @cached_property
    def labelled(self) -> dict[str, object] | None:
        return read_statistics(self.statistic)

    @cached_property
    def statistics(self) -> list[object]:
        return [self.statistic] if self.labelled is None else list(self.labelled.values())

    @cached_property
    def everything(self) -> list[object]:
        return self.statistics + [self.given] * (self.given is not None)

    @cached_property
    def parts(self) -> list[Any]:
        return [part for statistic in self.everything for part in parts_of_statistic(statistic)]

    @property
    def is_composite(self) -> bool:
        return self.given is not None or any(
            isinstance(statistic, Composite) for statistic in self.statistics
        )

    @cached_property
    def stops_at_passages(self) -> bool:
        """Whether a path may stop once it has made its passages, as nothing else is read of it."""
        passages = sum(isinstance(part, Passage) for part in self.parts)
        formulas = sum(isinstance(part, str) or callable(part) for part in self.parts)
        named = names_in(*(parse(part.formula) for part in self.parts if isinstance(part, Derived)))
        model = self.call.model
        assigned = {*model.flows, *(target for rule in model.rules for target, _ in rule.assignments)}
        return self.stops_early and 0 < passages == formulas and named.isdisjoint(assigned)

    @cached_property
    def is_long_run(self) -> bool:
        """Whether an infinite time asks for the law that paths settle to, and not for how they end."""
        formulas = [parse(part, "The statistic", True) for part in self.parts if isinstance(part, str)]
        of_the_past = any(getattr(part, "looks_back", False) for part in self.parts) or any(
            looks_back(node) or counters_in(node) or TIME.name in names_in(node) for node in formulas
        )
        if not self.call.endless or self.call.until is not None or of_the_past or self.burn_in == np.inf:
            return False
        if self.call.times.size > 1:
            raise ModelError("The long run is a question of its own. Give times=np.inf alone, or add until=.")
        return True

    @cached_property
    def readings(self) -> Floats:
        """When each path is read, since its start. In the long run, that is all through a window."""
        if not self.is_long_run:
            return np.minimum(np.atleast_1d(self.call.elapsed), FOR_EVER)
        lag = max([0.0, *(part.lag for part in self.parts if isinstance(part, Covariance))])
        model = self.call.model
        count = int(np.clip(4096 // (model.grid.size if isinstance(model, SpatialModel) else 1), 8, 64))
        return lag + (self.burn_in or 1.0) * (1 + _WINDOW * (1 + np.arange(count)) / count)

    def views(self, end: float | None) -> list[View]:
        """The call's view of paths that last until `end`, and its baseline's."""
        notes = {
            "probability_given": self.given is not None,
            "stopped": self.call.until is not None,
            "censored": any(isinstance(part, FirstPassage) for part in self.parts),
            "baseline_estimate": self.baseline is not None,
            "burn_in": self.is_long_run,
        }
        taken = [*self.taken, *(name for name, is_there in notes.items() if is_there)]
        calls = [self.call] if self.baseline is None else [self.call, self.baseline]
        first, *second = (
            call.ensemble(taken, self.everything, self.stops_at_passages, end) for call in calls
        )
        who = "baseline=" if self.call.verb == "estimate" else f"This question of vs.{self.call.verb}"
        return list(paired(first, second[0], who)) if second else [View(first, first)]

    @cached_property
    def sides(self) -> list[View]:
        sides = self.views(float(self.readings[-1]) if self.is_long_run else None)
        if self.is_long_run and sides[0].ensemble.network.kinetics.flows:
            raise ModelError(
                "times=np.inf cannot find the long-run law of a model with flows. Ask about a late time, or a "
                "TimeAverage."
            )
        if self.is_long_run and sides[0].ensemble.network.time_dependent:
            raise ModelError(
                "times=np.inf asks for the long-run law, but a rate varies with time. Ask about a late time, or "
                "a TimeAverage."
            )
        for side in sides:
            check_given(self.given, side.own)
        return sides

    @property
    def ensemble(self) -> Ensemble:
        return self.sides[0].ensemble

    @cached_property
    def is_profile(self) -> bool:
        """A statistic that has a value in each voxel, such as a bare species, asks for a profile over the grid."""
        ensemble, parts = self.sides[0].own, parts_of_statistic(self.statistic)
        formulas = [part for part in parts if isinstance(part, str)] if ensemble.space else []
        return any(ensemble.over_voxels.local_names(ensemble.in_space(f, "The statistic")) for f in formulas)

    @cached_property
    def rows(self) -> list[tuple[object, list[View]]]:
        """Each answer's statistic, and where to read it. With two views, the answer is their difference."""
        if self.is_profile:
            return [
                (self.statistic, [replace(side, voxel=v) for side in self.sides])
                for v in range(self.ensemble.network.voxels)
            ]
        return [(statistic, self.sides) for statistic in self.statistics]

    @cached_property
    def notes(self) -> list[Note]:
        if not self.noted:
            return []
        own, notes = self.sides[0], []
        if self.given is not None:
            notes.append(Note("probability_given", self.given, own, conditional=False))
        if self.call.until is not None and not self.stops_at_passages:
            notes.append(Note("stopped", Stopped(), own))
        for index, (statistic, views) in enumerate(self.rows):
            passages = tuple(part for part in parts_of_statistic(statistic) if isinstance(part, FirstPassage))
            notes += [Note("censored", Censored(passages), view, index) for view in views if passages]
            notes += [Note("baseline_estimate", statistic, view, index) for view in views[1:]]
        return notes

    def probe(self, statistic: object, view: View) -> Probe:
        if self.is_long_run and isinstance(statistic, TimeAverage):
            statistic = statistic.formula
        if self.is_long_run and any(isinstance(part, TimeAverage) for part in parts_of_statistic(statistic)):
            raise ModelError("In the long run a TimeAverage is one number, the mean. Ask about its formula.")
        return probe_of(statistic, view, self.readings)

    @property
    def text(self) -> str:
        return text_of(self.statistic) if self.labelled is None else "statistic"

    @property
    def given_text(self) -> str:
        return "" if self.given is None else f", given {text_of(self.given)}"

    def of_probes(self, probes: Sequence[Probe], carried: int = 0) -> Question:
        abandons = self.stops_at_passages and self.ensemble.network.spatial
        return Question(
            self.ensemble, self.readings, probes, carried, self.is_long_run, self.horizon, abandons
        )

    def question(self) -> Question:
        """A row for each answer and then for each note, where each of them is the mean of one probe."""
        return copy.copy(self._question)

    @cached_property
    def _question(self) -> Question:
        sides = [[self.probe(statistic, view) for view in views] for statistic, views in self.rows]
        probes = [DifferenceProbe(*each) if len(each) > 1 else each[0] for each in sides]
        return self.of_probes(
            [*probes, *(self.probe(note.statistic, note.view) for note in self.notes)], len(self.notes)
        )

    def layout(self) -> tuple[dict[str, int], dict[str, int], dict[str, Any]]:
        """The sizes of the dimensions of the answers' rows, those of each row, and the coordinates of both."""
        ensemble, times = self.ensemble, self.call.times
        coords = {
            name: coord for name, coord in shared_coords(ensemble, times).items() if "path" not in coord[0]
        }
        cells = {**ensemble.sweep, **({"time": times.size} if times.ndim else {})}
        if self.labelled is not None:
            return {"statistic": len(self.labelled)}, cells, {"statistic": list(self.labelled), **coords}
        if self.is_profile:
            return ensemble.space, cells, {**space_coords(ensemble), **coords}
        return {}, cells, coords
