"""`replace` and `without`, and events that repeat."""

import numpy as np
import pytest

import vecssa as vs

R, E = vs.Reaction, vs.Event
REACTIONS = [R("-> X", rate="k", name="birth"), R("X + Y <-> 2 Y", rate=(1, 2)), R("X ->", rate=1)]
MODEL = vs.Model(
    {"X": 5, "Y": 1}, REACTIONS, {"k": 2}, 2, [E("X > 9", {"X": 0}, "cull")], {"N": "X + Y"}, "m"
)


def test_replace_merges_dicts_and_keeps_the_rest():
    changed = MODEL.replace(species={"X": 7, "Z": 1}, observables={"N": None}, volume=3)
    assert changed == vs.Model({"X": 7, "Y": 1, "Z": 1}, REACTIONS, {"k": 2}, 3, MODEL.events)
    assert changed.name == "m" and MODEL.replace() == MODEL and MODEL.species["X"] == 5


def test_without_takes_names_and_equations():
    assert MODEL.without("birth", "Y+X <=> Y + Y").reactions == (REACTIONS[2],)
    assert MODEL.without("cull") == MODEL.replace(events=[]) != MODEL


@pytest.mark.parametrize(
    "change, message",
    [
        (lambda: MODEL.replace(parameter={"k": 1}), "Did you mean 'parameters'"),
        (lambda: MODEL.replace(parameters={"k": -1}), "is -1"),
        (lambda: MODEL.replace(parameters={"k": None}), "uses 'k'"),
        (lambda: MODEL.replace(parameters={"kk": None}), "no 'kk' in parameters to remove"),
        (lambda: MODEL.without("brith"), "Did you mean 'birth'"),
        (lambda: MODEL.without(["birth"]), "takes names"),
        (lambda: E(assign={"X": 1}), "when=, or a period"),
        (lambda: E("X > 1", {"X": 1}, first=2), "first= goes with every="),
        (lambda: E(every=0, assign={"X": 1}), "must be positive"),
        (lambda: E(every=1), "assign= takes a dict"),
        (lambda: MODEL.replace(events=[E(every="X", assign={"X": 1})]), "parameters alone"),
        (lambda: MODEL.replace(events=[E(every="k - 2", assign={"X": 1})]), "must be positive"),
        (lambda: vs.simulate(MODEL.replace(events=[E(every=1e-9, assign={"X": 1})]), 1), "limit"),
    ],
)
def test_a_bad_change_is_refused_with_its_cause(change, message):
    with pytest.raises(vs.ModelError, match=message):
        change()


def counts(times, method=None, parameters=None, **event):
    model = vs.Model({"N": 0}, [], {"p": 1}, events=[E(assign={"N": "N + 1"}, **event)])
    return vs.simulate(model, times, method=method, parameters=parameters)["N"].values.squeeze().tolist()


@pytest.mark.parametrize("method", [vs.Direct(), vs.TauLeap(0.7), vs.Deterministic()], ids=repr)
def test_an_event_repeats_at_multiples_of_its_period(method):
    assert counts(np.arange(100) * 0.1, method, every=0.1) == list(range(1, 101))
    assert counts([0, 0.29, 0.3], method, every=0.1, at_start=False) == [0, 2, 3]
    assert counts([6.9, 7, 7.3, 9], method, every=0.3, first=7) == [0, 1, 2, 7]
    assert counts([0, 1], method, every=0.1, first=-0.3) == [1, 11]
    assert counts(9, method, every=1, when="N < 4 and time > 2") == 4


def test_a_period_can_be_swept_and_renamed():
    assert counts(6, parameters={"p": [0.5, 2, 7]}, every="p") == [13, 4, 1]
    model = MODEL.replace(events=[E(every="k", first="k / 2", assign={"X": 0})]).rename({"k": "c"})
    assert (model.events[0].every, model.events[0].first) == ("c", "c / 2")
