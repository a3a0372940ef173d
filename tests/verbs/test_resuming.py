"""`resume=` takes a result of the same question, and of no other."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import vecssa as vs
from tests.questions import BIRTHS, QUEUE, SIR, is_right
from vecssa.estimators.statistics import FormulaProbe, Statistic

R, E = vs.Reaction, vs.Event
STORED = Path(__file__).parents[1] / "stored"


@dataclass(frozen=True)
class Scaled(Statistic):
    """A statistic that `resume=` has never heard of."""

    formula: str
    factor: float

    def probe(self, view, times):
        return FormulaProbe(view, times, "scaled", view.read(f"{self.factor} * ({self.formula})"))


def births(rate="10", events=(), observables=None, start=0, **parameters):
    reactions = [R("-> X", rate=rate, name="in"), R("X ->", rate=1, name="out")]
    return vs.Model({"X": start}, reactions, parameters, events=events, observables=observables)


def ordered(priority):
    return births(events=[E("time >= 1", {"X": "X + 1"}, priority=priority), E("time >= 1", {"X": "10 * X"})])


def swapped(first, second):
    return vs.Model({"X": 0}, [R("-> X", rate=1, name=first), R("-> X", rate=5, name=second)])


# Each gives the model, the statistic and the keywords of one question for 0, and of another for 1.
CHANGES = {
    "function": lambda i: (BIRTHS, lambda s: (1 + 99 * i) * s["X"], {}),
    "function's threshold": lambda i: (BIRTHS, lambda s: s["X"] > 5000 + i, {}),
    "function's species": lambda i: (SIR, lambda s: s["SR"[i]], {}),
    "parameter in a passage": lambda i: (births(n=5 + i), vs.FirstPassage("X >= n"), {}),
    "parameter in a variance": lambda i: (births(n=5 + i), vs.Variance("n * X"), {}),
    "observable": lambda i: (births(observables={"Y": f"{1 + i} * X"}), vs.Variance("Y"), {}),
    "pulse": lambda i: (births(f"100 * (0.5 <= time < {0.501 + i / 1000})"), "X", {}),
    "event's time": lambda i: (births(events=[E(f"time >= {1.001 + i / 1000}", {"X": 100})]), "X", {}),
    "at_start": lambda i: (births(events=[E("time >= 0", {"X": 100}, at_start=bool(i))]), "X", {}),
    "priority": lambda i: (ordered(1 - 2 * i), "X", {}),
    "table": lambda i: (births("k", k=vs.Table([0, 1, 1.001, 1.002], [1, 1, 1 + i, 1])), "X", {}),
    "table's kind": lambda i: (births("k", k=vs.Table([0, 1], [1, 2], ["linear", "step"][i])), "X", {}),
    "large count": lambda i: (vs.Model({"X": 4 * 10**12 + i}, BIRTHS.reactions, BIRTHS.parameters), "X", {}),
    "reaction's name": lambda i: (swapped(*["ab", "ba"][i]), "firings(a)", {}),
    "lag": lambda i: (BIRTHS, vs.Covariance("X", "X", lag=i), {}),
    "kind": lambda i: (QUEUE, [vs.Maximum, vs.Minimum][i]("X"), {}),
    "new statistic": lambda i: (BIRTHS, Scaled("X", 1 + i), {}),
    "derived": lambda i: (BIRTHS, vs.Derived("a", a=["X", "2 * X"][i]), {}),
    "start": lambda i: (BIRTHS, "X", {"start": i}),
    "until": lambda i: (BIRTHS, "X", {"until": f"X > {15 + i}"}),
    "given": lambda i: (BIRTHS, "X", {"given": f"X > {15 + i}"}),
    "baseline": lambda i: (BIRTHS, "X", {"baseline": {"k": 5 + i}}),
    "pool": lambda i: (BIRTHS, "X", {"parameters": {"k": xr.DataArray([1, 2 + i], dims="path")}}),
    "jumps": lambda i: (vs.SpatialModel(BIRTHS, vs.Grid(2), {"X": 1 + i}), "X[0]", {}),
}


@pytest.mark.filterwarnings("ignore::vecssa.VecssaWarning")
@pytest.mark.parametrize("change", CHANGES)
def test_only_the_same_question_is_resumed(change):
    def ask(variant, **more):
        model, statistic, keywords = CHANGES[change](variant)
        return vs.estimate(model, statistic, 2, seed=1, **keywords, **more)

    first = ask(0, paths=20)
    assert ask(0, paths=40, resume=first)["level_paths"] == 40
    with pytest.raises(vs.ModelError, match="resume answers another question"):
        ask(1, paths=40, resume=first)


def test_labels_spelling_and_unused_parameters_are_no_part_of_a_question():
    first = vs.estimate(births("k", k=10, unused=1), {"a": "X+1", "b": lambda s: s["X"]}, 1, paths=20, seed=1)
    again = vs.estimate(
        births("5 * 2", unused=2), {"c": "1 + X", "d": lambda s: 1 * s["X"]}, 1, paths=40, resume=first
    )
    np.testing.assert_array_equal(again["samples"][:, :20], first["samples"])


def test_a_function_that_cannot_be_tried_is_not_resumed():
    def looked_up(state):
        return np.arange(100.0)[state["X"].astype(int)]

    with pytest.raises(vs.ModelError, match="resume cannot be checked"):
        vs.estimate(
            BIRTHS, looked_up, 1, paths=40, resume=vs.estimate(BIRTHS, looked_up, 1, paths=20, seed=1)
        )


@pytest.mark.parametrize(
    "statistic, times, keywords, truth",
    [
        ("R", np.inf, {"until": "I == 0", "given": "R > 20"}, 77.48266),
        ([vs.FirstPassage("I == 0"), "R"], [1e3, 2e3], {}, [[5.251365] * 2, [38.34319] * 2]),
    ],
)
def test_answers_with_notes_are_tightened_from_a_file(statistic, times, keywords, truth, tmp_path):
    call = {"method": vs.Multilevel([vs.TauLeap(0.25), vs.Direct()]), "seed": 1} | keywords
    first = vs.estimate(SIR, statistic, times, paths=400, **call)
    first.to_netcdf(tmp_path / "first.nc")
    second = vs.estimate(
        SIR, statistic, times, paths=1600, resume=xr.load_dataset(tmp_path / "first.nc"), **call
    )
    np.testing.assert_array_equal(second["samples"][:, :400], first["samples"])
    assert is_right(second, truth) and (second["half_width"] < 0.8 * first["half_width"]).all()


RESET = births(events=[E("X >= 5", {"X": 0})])
FORMAT_1 = {
    "passage": (QUEUE, vs.FirstPassage("X >= 5"), None),
    "leaps_and_trigger": (RESET, "X", "another law"),
    "strict_trigger": (births(events=[E("time > 1", {"X": 0})]), "X", "miss or delay"),
    "timed_event": (births(events=[E("time >= 1", {"X": 0})]), "X", "did not record events"),
    "function": (QUEUE, lambda s: s["X"], "did not record a function"),
    "parameter": (QUEUE, vs.Variance("k * X"), "did not record the parameters"),
}


@pytest.mark.parametrize("name", FORMAT_1)
def test_a_result_of_format_1_is_resumed_only_if_it_can_be_trusted(name):
    model, statistic, doubt = FORMAT_1[name]
    stored = xr.load_dataset(STORED / "questions_format_1.nc", group=name)
    if doubt:
        with pytest.raises(vs.ModelError, match=doubt) as refusal:
            vs.estimate(model, statistic, 2, paths=60, resume=stored)
        if "did not record" not in doubt:
            return
        stored.attrs["question"] = str(refusal.value).split("'")[-2]
    for paths in (60, 90):
        stored = vs.estimate(model, statistic, 2, paths=paths, resume=stored)
        assert (stored["level_paths"] == paths).all() and stored.attrs["format_version"] == 2
