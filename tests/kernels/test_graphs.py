"""Models on graphs, against the matrix exponential and against the same model with a species for each node."""

import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import sparse, stats
from scipy.linalg import expm

import vecssa as vs
from tests.laws import agrees, follows, mostly_slow
from tests.steppers import IN_SPACE
from vecssa.kernels.exact.edges import alias_tables

R = vs.Reaction
TOWNS = ["Leeds", "York", "King's Lynn", "Hull"]
WEIGHTS = np.array([[0, 1, 0.2, 0.5], [0.3, 0, 0, 0], [0, 2, 0, 0.7], [0, 0, 0, 0]])
GRAPH = vs.Graph(pd.DataFrame(WEIGHTS, TOWNS, TOWNS))
LOCAL = vs.Model({"A": 0}, [R("A ->", rate="g", name="loss")], {"d": 0.8, "g": 0.1})
DECAY = np.array([0.1, 0.6, 0.1, 0.3])
WALK = vs.SpatialModel(LOCAL, GRAPH, {"A": "d"}, {"A": {"Leeds": 20}}, parameters={"g": DECAY})
END = 1.2


def chances(d=0.8, weights=WEIGHTS, decay=DECAY, time=END):
    """Where a molecule from the first node is."""
    return expm(time * (d * (weights - np.diag(weights.sum(axis=1))) - np.diag(decay)))[0]


def is_binomial(counts, **changes):
    return all(follows(counts[:, k], stats.binom(20, p), 1e-5) for k, p in enumerate(chances(**changes)))


def is_near(result, truth):
    return agrees(result["estimate"], truth, result["standard_error"] + 1e-9)


@pytest.mark.parametrize("method", [*IN_SPACE, vs.Direct(), vs.NextReaction()], ids=repr)
def test_walkers_follow_the_matrix_exponential_and_not_that_of_other_weights(method):
    counts = vs.simulate(WALK, END, paths=4000, method=method, seed=1)["A"]
    assert counts.dims == ("path", "node") and counts["node"].values.tolist() == TOWNS
    other = WEIGHTS.copy()
    other[0] = 0, 1, 0.25, 0.45
    assert is_binomial(counts.values) and not is_binomial(counts.values, weights=other)


@pytest.mark.parametrize("method", mostly_slow(IN_SPACE, 3), ids=repr)
def test_a_loss_that_varies_by_node_and_in_time(method):
    local = vs.Model({"A": 0}, [R("A ->", rate="g * (1 + sin(4 * time)) + 0.2")], {"g": 0.1})
    model = vs.SpatialModel(local, GRAPH, {"A": 0}, {"A": 20}, parameters={"g": DECAY})
    counts = vs.simulate(model, END, paths=2000, method=method, seed=1)["A"].values
    left = np.exp(-DECAY * (END + (1 - np.cos(4 * END)) / 4) - 0.2 * END)
    assert all(follows(counts[:, node], stats.binom(20, p), 1e-5) for node, p in enumerate(left))
    assert not follows(counts[:, 1], stats.binom(20, np.exp(-(DECAY[1] + 0.2) * END)))


@pytest.mark.parametrize("method", mostly_slow(IN_SPACE, 2), ids=repr)
def test_every_stepper_gives_controls_their_noise(method):
    ladder = vs.Multilevel([method], control_variates=True)
    found = vs.estimate(WALK, "A", END, method=ladder, paths=500, seed=1)
    assert is_near(found, 20 * chances())
    assert (found["level_variance"] < 0.1 * found["level_plain_variance"]).all()


def test_every_form_of_the_weights_is_one_graph():
    plain, order = vs.Graph(WEIGHTS), [2, 0, 3, 1]
    for form in (
        WEIGHTS.tolist(),
        sparse.csc_matrix(WEIGHTS),
        sparse.coo_array(WEIGHTS),
        WEIGHTS - np.eye(4),
    ):
        assert vs.Graph(form) == plain
    labelled = xr.DataArray(WEIGHTS, {"origin": TOWNS, "goal": TOWNS})
    assert vs.Graph(labelled.isel(goal=order)) == GRAPH != plain
    assert pickle.loads(pickle.dumps(WALK)) == WALK and "4 nodes, 6 edges" in repr(WALK)


def test_values_by_node_are_matched_by_their_labels():
    backwards = pd.Series(DECAY, TOWNS)[::-1]
    everywhere = vs.SpatialModel(LOCAL, GRAPH, {"A": "d"})
    expected = vs.simulate(WALK, END, paths=5, seed=1)["A"]
    for decay in (backwards, backwards.rename_axis("node").to_xarray(), {"York": 0.6, "Hull": 0.3}):
        assert (
            vs.SpatialModel(LOCAL, GRAPH, {"A": "d"}, {"A": [20, 0, 0, 0]}, parameters={"g": decay}) == WALK
        )
        call = {"parameters": {"g": decay}, "initial": {"A": {"Leeds": 20}}, "paths": 5, "seed": 1}
        assert vs.simulate(everywhere, END, **call)["A"].equals(expected)


def test_statistics_name_nodes_by_number_or_label():
    p = 20 * chances()
    truths = {"A[2]": p[2], "A['York']": p[1], 'A["King\'s Lynn"]': p[2], "sum(node * A)": p @ np.arange(4)}
    assert is_near(vs.estimate(WALK, list(truths), END, paths=2000, seed=1), list(truths.values()))
    profile = vs.estimate(WALK, "A", END, atol=0.05, seed=1)
    assert is_near(profile, p) and profile["node"].values.tolist() == TOWNS


@pytest.mark.parametrize(
    "method",
    [
        vs.Multilevel([vs.Direct()], control_variates=True),
        vs.Multilevel([vs.TauLeap(0.4), vs.TauLeap(0.2), vs.Direct()]),
        vs.Multilevel([vs.TauLeap(0.3), vs.NextReaction()], vs.CommonProcess()),
    ],
    ids=["controls", "split", "common"],
)
def test_ladders_and_controls_have_no_bias(method):
    assert is_near(vs.estimate(WALK, "A[3]", END, atol=0.05, method=method, seed=1), 20 * chances()[3])


@pytest.mark.parametrize(
    "coupling", [vs.SplitPropensity(), vs.CommonProcess(), vs.GroupedSampling(), vs.MultiChoice(5)], ids=repr
)
def test_differences_follow_the_matrix_exponential(coupling):
    result = vs.sensitivity(WALK, "A", END, wrt="d", step=0.4, paths=1500, coupling=coupling, seed=1)
    assert is_near(result.squeeze(), 20 * (chances(1.0) - chances(0.6)) / 0.4)


def test_a_parameter_by_node_can_be_swept_and_one_for_all_can_replace_it():
    by_node = xr.DataArray([DECAY[::-1], 2 * DECAY[::-1]], {"case": ["low", "high"], "node": TOWNS[::-1]})
    for decay, cases in (
        (by_node, [DECAY, 2 * DECAY]),
        (xr.DataArray([0, 1], dims="case"), [[0] * 4, [1] * 4]),
    ):
        counts = vs.simulate(WALK, END, parameters={"g": decay}, paths=1000, seed=1)["A"]
        assert counts.dims == ("case", "path", "node")
        assert all(is_binomial(each, decay=case) for each, case in zip(counts.values, cases, strict=True))


def test_paths_carry_on_and_estimates_resume_on_the_same_graph_only():
    half = vs.simulate(WALK, END / 2, paths=2000, seed=1).isel(node=[3, 1, 0, 2])
    assert is_binomial(vs.simulate(WALK, END, start=half, seed=1)["A"].values)
    first = vs.estimate(WALK, "A[1]", END, paths=300, seed=1)
    assert is_near(vs.estimate(WALK, "A[1]", END, paths=900, resume=first), 20 * chances()[1])
    for weights in (2 * WEIGHTS, WEIGHTS[:, [0, 1, 3, 2]] * (1 - np.eye(4))):
        other = vs.SpatialModel(LOCAL, vs.Graph(weights), {"A": "d"}, WALK.species, parameters={"g": DECAY})
        with pytest.raises(vs.ModelError, match="another question"):
            vs.estimate(other, "A[1]", END, paths=900, resume=first)


def test_a_distribution_on_a_graph():
    law = vs.distribution(WALK, "A['Hull']", END, paths=4000, seed=1)
    assert agrees(
        law["probability"][:6], stats.binom(20, chances()[3]).pmf(range(6)), law["standard_error"][:6]
    )


@pytest.mark.slow
def test_workers_and_inference_on_a_graph():
    call = {"paths": 9000, "seed": 1}
    assert vs.simulate(WALK, END, workers=2, **call).equals(vs.simulate(WALK, END, **call))
    data = vs.simulate(WALK, [0.3, 0.6], initial={"A": {"Leeds": 300}}, seed=1).isel(node=[2, 1, 0, 3])
    call = {"priors": {"d": stats.uniform(0, 3)}, "initial": {"A": {"Leeds": 300}}, "samples": 200, "seed": 1}
    posterior = vs.infer(WALK, data, **call)
    assert abs(np.average(posterior["d"], weights=posterior["weight"]) - 0.8) < 0.2


def test_results_are_stored_summarised_and_drawn(tmp_path):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    vs.simulate(WALK, [0.5, 1], paths=20, seed=1).to_netcdf(tmp_path / "r.nc")
    paths, profile = xr.load_dataset(tmp_path / "r.nc"), vs.estimate(WALK, "A", [0.5, 1], paths=200, seed=1)
    assert "summed over space" in str(vs.summary(paths)) and "York" in str(vs.summary(profile))
    for result in (paths, profile):
        assert [text.get_text() for text in vs.plot(result).get_legend().get_texts()] == TOWNS
        assert [text.get_text() for text in vs.plot(result.isel(time=1)).get_xticklabels()] == TOWNS
    pyplot.close("all")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(arrays(float, (5, 5), elements=st.sampled_from([0, 0, 1e-9, 0.3, 1, 40])))
def test_edges_are_drawn_by_their_weights_and_molecules_stay_on_them(weights):
    shares = (weights + (weights.sum(axis=1, keepdims=True) == 0)).clip(0)
    shares /= shares.sum(axis=1, keepdims=True)
    kept, alias = alias_tables(shares)
    drawn = kept + [np.bincount(row, 1 - left, 5) for row, left in zip(alias, kept, strict=True)]
    np.testing.assert_allclose(drawn / 5, shares, atol=1e-14)
    model = vs.SpatialModel(vs.Model({"A": 0}, []), vs.Graph(weights), {"A": 1}, {"A": [3, 0, 0, 0, 0]})
    counts = vs.simulate(model, 0.2, paths=20, seed=1)["A"].values
    reachable = np.linalg.matrix_power(np.eye(5) + (weights > 0), 5)[0] > 0
    assert (counts.sum(axis=1) == 3).all() and not counts[:, ~reachable].any()


@pytest.mark.parametrize(
    "attempt, message",
    [
        (lambda: vs.Graph(np.ones((2, 3))), r"shape \(2, 3\), but must be square"),
        (lambda: vs.Graph([[0, 1], [1]]), "square matrix of numbers"),
        (lambda: vs.Graph("roads.csv"), "square matrix of numbers"),
        (lambda: vs.Graph([[0, -1], [1, 0]]), "from node 0 to node 1 is -1"),
        (lambda: vs.Graph(sparse.csr_array([[0, 1], [np.nan, 0]])), "from node 1 to node 0 is nan"),
        (
            lambda: vs.Graph(pd.DataFrame(np.ones((2, 2)), ["a", "b"], ["a", "c"])),
            "row for 'b', but no column",
        ),
        (lambda: vs.Graph(pd.DataFrame(np.ones((2, 2)), ["a", "a"], ["a", "a"])), "Two nodes are labelled"),
        (lambda: vs.Graph(sparse.eye_array(10**6)), "past the limit"),
        (lambda: vs.SpatialModel(LOCAL, GRAPH, initial={"A": [1, 2]}), r"graph's is \(4,\)"),
        (lambda: vs.SpatialModel(LOCAL, GRAPH, initial={"A": {"Leds": 1}}), "Did you mean 'Leeds'"),
        (lambda: vs.SpatialModel(LOCAL, GRAPH, {"A": {"Leeds": 1}}), "0 values for the node 'York'"),
        (lambda: vs.estimate(WALK, "A['Yrok']", 1, paths=10), "Did you mean 'York'"),
        (lambda: vs.estimate(WALK, "A[4]", 1, paths=10), "from 0 to 3"),
        (lambda: vs.save_model(WALK, "walk.xml"), "Graph"),
    ],
)
def test_bad_input_is_refused_with_its_cause(attempt, message):
    with pytest.raises(vs.ModelError, match=message):
        attempt()
