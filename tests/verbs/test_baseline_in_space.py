"""A scenario less its baseline on grids and graphs. The networks are linear, so a matrix exponential is the truth."""

import numpy as np
import pytest
import xarray as xr
from scipy.linalg import expm

import vecssa as vs
from tests.laws import agrees, mostly_slow
from tests.steppers import IN_SPACE

R, END = vs.Reaction, 1.5
LOCAL = vs.Model({"A": 0, "B": 0}, [R("A -> B", rate="k"), R("B ->", rate=0.3)], {"k": 1.0, "d": 0.8})
START = np.array([60, 0, 10, 0])
ROADS = np.array([[0, 2, 0, 1], [0.5, 0, 1, 0], [0, 0, 0, 3], [1, 0, 0.2, 0]])
RING = np.roll(np.eye(4), 1, axis=1)
LINE = np.eye(4, k=1) + np.eye(4, k=-1)
PLACES = ["A[1]", "A[3]", "B[0]", "B[2]"]


def spatial(space, local=LOCAL, **options):
    grid = space if isinstance(space, vs.Grid) else vs.Graph(space)
    return vs.SpatialModel(local, grid, {"A": "d", "B": 0.4}, initial={"A": START}, **options)


def means(weights, k=1.0, d=0.8, start=START, end=END):
    """Over (species, voxel)."""
    moving, turning = weights.T - np.diag(weights.sum(axis=1)), np.diag(k * np.ones(4))
    rates = np.block([[d * moving - turning, 0 * turning], [turning, 0.4 * moving - 0.3 * np.eye(4)]])
    return (expm(rates * end) @ np.append(start, np.zeros(4))).reshape(2, 4)


def at_places(counts):
    return counts[[0, 0, 1, 1], [1, 3, 0, 2]]


BY_NODE = np.array([0.2, 1, 3, 1])
CASES = {
    "a jump rate on a graph": (ROADS, {"d": 0.3}, means(ROADS, d=0.3)),
    "another graph": (ROADS, spatial(RING), means(RING)),
    "a rate on a grid": (LINE, {"k": 2}, means(LINE, k=2)),
    "a rate by node": (ROADS, {"k": xr.DataArray(BY_NODE, dims="node")}, means(ROADS, k=BY_NODE)),
    "no jumps": (ROADS, {"d": 0}, means(ROADS, d=0)),
    "other weights": (ROADS, spatial(ROADS**2), means(ROADS**2)),
    "edges turned round": (RING, spatial(RING.T), means(RING.T)),
    "another start": (ROADS, {"A": START[::-1]}, means(ROADS, start=START[::-1])),
    "other boundaries": (LINE, spatial(vs.Grid(4, "periodic")), means(RING + RING.T)),
}


@pytest.mark.parametrize("name", mostly_slow(list(CASES), 4))
@pytest.mark.parametrize("method", mostly_slow([IN_SPACE[0], vs.Direct(), vs.NextReaction()], 2), ids=repr)
def test_each_side_keeps_its_law(name, method):
    weights, baseline, theirs = CASES[name]
    model = spatial(vs.Grid(4) if weights is LINE else weights)
    found = vs.estimate(model, PLACES, END, baseline=baseline, method=method, paths=1500, seed=1)
    difference = at_places(means(weights) - theirs)
    assert agrees(found["estimate"], difference, found["standard_error"])
    assert not agrees(found["estimate"], -difference, found["standard_error"])
    assert agrees(found["baseline_estimate"], at_places(theirs), np.sqrt(at_places(theirs) / 1500) + 1e-9)


def test_the_sides_stay_together():
    found = vs.estimate(
        spatial(ROADS), "sum(B)", END, baseline={"k": 1.02}, method=vs.Direct(), paths=500, seed=1
    )
    alone = vs.estimate(spatial(ROADS), "sum(B)", END, method=vs.Direct(), paths=500, seed=1)
    assert found["level_variance"].item() < 0.1 * alone["level_variance"].item()


@pytest.mark.parametrize(
    "method", [None, vs.Multilevel([vs.TauLeap(0.05), vs.Direct()], control_variates=True)], ids=repr
)
def test_a_profile_of_the_difference_over_a_sweep(method):
    found = vs.estimate(
        spatial(ROADS),
        "B",
        END,
        parameters={"k": [0.5, 2]},
        baseline={"d": 0},
        method=method,
        atol=0.2,
        seed=1,
    )
    truth = np.transpose([(means(ROADS, k) - means(ROADS, k, 0))[1] for k in (0.5, 2)])
    assert found["estimate"].dims == found["baseline_estimate"].dims == ("node", "k")
    assert agrees(found["estimate"], truth, found["standard_error"])


def test_an_event_on_one_side_leaves_the_other_alone():
    closing = spatial(ROADS, LOCAL.replace(events=[vs.Event("time >= 0.5", {"d": 0})]))
    found = vs.estimate(closing, "A", END, baseline=spatial(ROADS), method=vs.Direct(), paths=1500, seed=1)
    truth = means(ROADS, end=0.5)[0] * np.exp(0.5 - END) - means(ROADS)[0]
    assert agrees(found["estimate"], truth, found["standard_error"])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("statistic", "options"),
    [
        ("sum(B)", {"until": "sum(A) <= 30"}),
        ("sum(B)", {"given": "A[1] > 3"}),
        (vs.FirstPassage("sum(B) >= 20"), {}),
        (vs.Maximum("B[1]"), {}),
        (vs.Variance("B[0]"), {}),
    ],
    ids=repr,
)
def test_with_local_triggers_it_is_the_difference_of_two_estimates(statistic, options):
    model = spatial(ROADS, LOCAL.replace(events=[vs.Event("B >= 6", {"k": "k / 2"})]))
    options = {**options, "method": vs.Direct(), "paths": 3000}
    found = vs.estimate(model, statistic, END, baseline={"k": 2}, seed=1, **options)
    apart = [vs.estimate(model, statistic, END, parameters={"k": k}, seed=1 + k, **options) for k in (1, 2)]
    error = np.sqrt(sum(each["standard_error"] ** 2 for each in (found, *apart)))
    assert agrees(found["estimate"], apart[0]["estimate"] - apart[1]["estimate"], error)


def test_a_difference_in_space_may_have_a_ladder():
    ladder = vs.Multilevel([vs.TauLeap(0.05), vs.Direct()])
    found = vs.sensitivity(spatial(ROADS), "A[1]", END, wrt="d", step=0.4, method=ladder, paths=1000, seed=1)
    truth = (means(ROADS, d=1.0) - means(ROADS, d=0.6))[0, 1] / 0.4
    assert agrees(found["estimate"], truth, found["standard_error"])


@pytest.mark.parametrize("baseline", [LOCAL, spatial(vs.Grid(4))])
def test_a_baseline_in_other_places_is_refused(baseline):
    with pytest.raises(vs.ModelError, match="same voxels or nodes"):
        vs.estimate(spatial(ROADS), "sum(A)", END, baseline=baseline, paths=20)
