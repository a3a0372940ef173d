"""`study` times the same law twice, on any model."""

import numpy as np
import pytest
from scipy import stats

import vecssa as vs

R = vs.Reaction
QUEUE = vs.Model({"X": 0}, [R("-> X", rate="k"), R("X ->", rate=1)], {"k": 20})


def test_arrays_and_loops_fire_as_many_reactions_as_the_law_says():
    births = vs.Model({"X": 0, "Y": 0}, [R("-> X", rate=15), R("-> Y", propensity="max(5, -X) * (X >= 0)")])
    methods = [vs.Direct(), vs.NextReaction(), vs.TauLeap(0.3), vs.AdaptiveTauLeap(0.1), "RLeap(k=4)"]
    timed = vs.study(births, 2, methods=methods, paths=[200, 1], loop_seconds=60, seed=1)
    assert timed["events"].dims == ("method", "style", "paths") and timed["scalar"].all()
    assert timed["style"].values.tolist() == ["array", "loop"] and (timed["seconds"] > 0).all()
    low, high = stats.poisson(200 * 40).interval(1 - 1e-5)
    events = timed["events"].sel(paths=200)
    assert ((events >= low) & (events <= high)).all() and np.unique(events).size > 5


@pytest.mark.parametrize(
    "model, events",
    [
        (vs.Model({"X": 0}, [R("-> X", propensity="40 * time")]), 20),
        (
            vs.Model({"X": 0}, [R("-> X", rate="k")], {"k": 40}, events=[vs.Event("time >= 0.5", {"k": 0})]),
            20,
        ),
        (vs.SpatialModel(vs.Model({"X": 0}, [R("-> X", rate=5)]), vs.Grid(4), {}), 20),
    ],
    ids=["time", "event", "space"],
)
def test_a_model_without_a_scalar_loop_is_run_one_path_at_a_time(model, events):
    timed = vs.study(model, 1, paths=10, loop_seconds=60, seed=1)
    low, high = stats.poisson(10 * events).interval(1 - 1e-5)
    assert ((timed["events"] >= low) & (timed["events"] <= high)).all() and not timed["scalar"].any()
    assert "one path at a time" in vs.summary(timed)


def test_a_long_loop_is_projected_and_says_so():
    timed = vs.study(QUEUE, 1, paths=50, loop_seconds=1e-9, seed=1).squeeze("paths")
    assert timed["timed_paths"].values.tolist() == [[50, 1]] and timed["events"][0, 1] % 50 == 0
    assert "projected" in vs.summary(timed)
    assert [text.get_text() for text in vs.plot(timed).get_legend().get_texts()] == [
        "Direct(), array",
        "Direct(), loop",
    ]


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"parameters": {"k": [1, 2]}}, "cannot sweep"),
        ({"methods": []}, "at least one"),
        ({"methods": vs.Multilevel.geometric(0.5, 2, 1)}, "Each method must be"),
        ({"paths": [10, 0]}, "paths"),
    ],
)
def test_what_cannot_be_timed_is_refused(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.study(QUEUE, 1, **keywords)
