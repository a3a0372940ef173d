"""Posteriors against the exact ABC posterior of a decay process, whose likelihood is known."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.laws import agrees
from vecssa.inference import levels, proposal
from vecssa.verbs.observations import read_data

R = vs.Reaction
DECAY = vs.Model({"X": 60, "Y": 0}, [R("X -> Y", rate="k")], {"k": 1.0})
DATA = xr.Dataset({"X": ("time", [38, 21])}, {"time": [1.0, 2.0]})
PRIORS = {"k": stats.expon(scale=0.4)}
RATES = np.linspace(0.001, 3, 1500)


def exact_posterior(tolerance, start=60, seen=(38, 21)):
    """Weights over RATES: the prior, times the chance that two binomial thinnings land within the tolerance."""
    offsets = np.arange(-int(tolerance), int(tolerance) + 1)
    first, second = np.meshgrid(offsets, offsets)
    near = np.hypot(first, second) <= tolerance
    first, second, alive = seen[0] + first[near, None], seen[1] + second[near, None], np.exp(-RATES)
    chance = (stats.binom.pmf(first, start, alive) * stats.binom.pmf(second, first, alive)).sum(axis=0)
    weights = chance * PRIORS["k"].pdf(RATES)
    return weights / weights.sum()


def has_posterior(result, weights):
    """Whether the weighted CDF is within sampling error of the exact one at five quantiles."""
    cdf = weights.cumsum() - weights / 2
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    below = result["k"].values[:, None] <= np.interp(shares, cdf, RATES)
    own = result["weight"].values[:, None]
    found = (own * below).sum(axis=0)
    return agrees(found, shares, np.sqrt((own**2 * (below - shares) ** 2).sum(axis=0)))


def test_rejection_gives_the_exact_abc_posterior():
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=2, samples=4000, seed=1)
    assert result.sizes["draw"] == 4000 and np.isclose(result["effective_sample_size"], 4000)
    assert result["converged"] and result["distance"].max() <= 2 and np.isclose(result["weight"].sum(), 1)
    assert has_posterior(result, exact_posterior(2)) and not has_posterior(result, exact_posterior(9))


@pytest.mark.parametrize("tolerances", [[20, 8, 2], [30, 0], None], ids=str)
def test_falling_tolerances_give_the_posterior_of_the_last(tolerances):
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=tolerances, samples=3000, seed=2)
    assert (
        result["effective_sample_size"] >= 2999 and result["tolerance"] == result["level_tolerance"][-1] <= 2
    )
    assert has_posterior(result, exact_posterior(float(result["tolerance"])))


def test_draws_that_are_not_weighted_for_their_proposal_are_caught(monkeypatch):
    monkeypatch.setattr(proposal.Proposal, "weights", lambda self, scores: np.ones(scores.shape[1]))
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=[20, 8, 2], samples=3000, seed=2)
    assert not has_posterior(result, exact_posterior(2))


def test_screening_by_leaps_rules_out_most_paths_and_leaves_the_posterior():
    data = {"time": [1, 2], "X": [3030, 1840]}
    result = vs.infer(
        DECAY, data, priors=PRIORS, tolerances=[500, 100, 7], samples=800, initial={"X": 5000}, seed=3
    )
    assert result["level_screened"][-1] > result["level_paths"][-1] / 2
    assert has_posterior(result, exact_posterior(7, 5000, (3030, 1840)))


def test_a_distance_may_be_a_function_and_an_initial_count_may_be_inferred():
    def total_gap(simulated, observed):
        return np.abs(simulated["X"] + simulated["Y"] - observed["X"] - observed["Y"]).max(axis=-1)

    data = {"time": [1], "X": [10], "Y": [7]}
    result = vs.infer(
        DECAY, data, priors={"X": stats.randint(0, 40)}, distance=total_gap, tolerances=1, samples=300, seed=4
    )
    assert set(result["X"].values.tolist()) == {16, 17, 18}


def test_parameters_that_explode_are_rejected_without_an_error():
    growth = vs.Model({"X": 10}, [R("X -> 2 X", rate="k")], {"k": 1})
    result = vs.infer(
        growth,
        {"time": [3], "X": [45]},
        priors={"k": stats.uniform(0, 20)},
        tolerances=[30, 3],
        samples=2000,
        seed=5,
    )
    chances = stats.nbinom.pmf(np.arange(32, 39)[:, None], 10, np.exp(-3 * RATES)).sum(axis=0)
    assert has_posterior(result, chances / chances.sum())


def test_a_spatial_model_takes_data_by_voxel():
    model = vs.SpatialModel(vs.Model({"A": 0}, [], {"k": 1}), vs.Grid(2), {"A": (0, "k")}, {"A": [60, 0]})
    data = xr.Dataset({"A": (("time", "voxel"), [[38, np.nan], [21, np.nan]])}, {"time": [1, 2]})
    assert has_posterior(vs.infer(model, data, priors=PRIORS, tolerances=[10, 2], seed=6), exact_posterior(2))


def test_a_tolerance_that_nothing_meets_ends_with_the_closest_distance(monkeypatch):
    impossible = {"time": [1, 2], "X": [20, 30]}
    with pytest.raises(vs.SimulationError, match=r"max_paths.*closest distance seen was \d.*Try a larger"):
        vs.infer(DECAY, impossible, priors=PRIORS, tolerances=1, max_paths=5000, seed=7)
    monkeypatch.setattr(levels, "_PATIENCE", 1e8)
    with pytest.warns(vs.VecssaWarning, match="its budget.*Nothing met 1: the closest"):
        result = vs.infer(DECAY, impossible, priors=PRIORS, tolerances=[25, 1], seed=7)
    assert not result["converged"] and result["tolerance"] == 25


def test_draws_for_arviz_have_a_chain_and_equal_weights():
    result = vs.infer(DECAY, DATA, priors=PRIORS, tolerances=[20, 2], samples=2000, seed=8)
    draws = vs.to_arviz(result)
    assert list(draws) == ["k"] and draws["k"].dims == ("chain", "draw")

    assert abs(draws["k"].mean() - (result["k"] * result["weight"]).sum()) < result["k"].std() / 20


CLEAN = "time,X,Y\n0.5,1234,\n1.5,800,434\n"
FILES = {
    "clean": CLEAN.encode(),
    "windows": b"\xef\xbb\xbf" + CLEAN.replace("\n", "\r\n").encode(),
    "utf-16 tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "gzip": gzip.compress(CLEAN.encode()),
    "continental": b"sep=;\nTime;x;y\n0,5;1.234;\n1,5;800;434\n",
    "title and gaps": b"Counts over time, day 3\n\n,,\nTIME (min), X , Y [cells],\n\n0.5,1234,NA,\n,,,\n1.5,800,434,\n",
    "remarks": b"time,X,Y,Remarks\n0.5,1234,,checked\n1.5,800,434,\n",
    "quoted": b'"","t","X","Y"\n"1","0.5","1,234","n/a"\n"2","1.5","800","434"\n',
    "aligned and unsorted": b"# time   Y    X\n  1.5  434  800\n  0.5   -  1234\n",
}


@pytest.mark.parametrize("name", FILES)
def test_a_csv_as_people_save_it_reads_like_a_clean_one(name, tmp_path):
    (tmp_path / "data.CSV").write_bytes(FILES[name])
    times, observed = read_data(tmp_path / "data.CSV", DECAY)
    np.testing.assert_equal((times, observed), ([0.5, 1.5], {"X": [1234, 800], "Y": [np.nan, 434]}))


def test_a_dataset_a_frame_and_a_file_give_the_same_posterior(tmp_path):
    frame = pd.DataFrame({"time": [1, 1.5, 2], "X": pd.array([38, None, 21], "Int64")})
    frame.to_csv(tmp_path / "data.csv")
    path = vs.simulate(DECAY, [1, 2], species="X", seed=1).assign(X=(("path", "time"), [[38, 21]]))
    first, *others = (
        vs.infer(DECAY, data, priors=PRIORS, tolerances=5, samples=50, seed=9)
        for data in (DATA, frame, frame.set_index("time"), tmp_path / "data.csv", path)
    )
    for other in others:
        xr.testing.assert_identical(first, other)


@pytest.mark.parametrize(
    "data, message",
    [
        ("day,X\n1,2\n", "no header with a column called time"),
        ("time,Z\n1,2\n", "no species or observable"),
        ("time,X\n1,many\n2,5\n", "line 2 under 'X', has 'many'"),
        ("time,X\n1,many\n", "must be numbers"),
        ("time,X\n#N/A,5\n2,5\n", "time that is missing"),
        ("time,X\n1,5,20\n", "separate the columns with semicolons"),
        ("time;X\n1;1.234\n", "could mean 1234 or 1.234"),
        ("time;X\n0.5;2\n1,5;3\n", "mixes decimal"),
        ("time,X\n1,2\n1,3\n", "time 1 twice"),
        ("time,X,x\n1,2,3\n", "two columns"),
        ("time,X\n-1,2\n", "negative"),
        ("time,X\n1,-999\n", "negative count"),
        ("time,X\n1,\n", "no values"),
        ("nowhere.csv", "Cannot open"),
        ({"time": [1, 2], "X": [3]}, "1 values of X for 2 times"),
        (vs.simulate(DECAY, [1], paths=2, seed=1), r"isel\(path=0\)"),
        ([1, 2], "must be a Dataset"),
    ],
    ids=lambda each: each if isinstance(each, str) else "",
)
def test_data_that_cannot_be_read_name_the_cause(data, message):
    with pytest.raises(vs.ModelError, match=message):
        read_data(data, DECAY)


@settings(max_examples=200, derandomize=True, deadline=None)
@given(st.text('0123456789,.;\t\n "-eXY#', max_size=40), st.sampled_from(["time,X\n", "t;Y\n", "\n"]))
def test_any_text_gives_data_or_a_model_error(body, header):
    try:
        times, observed = read_data(header + body, DECAY)
    except vs.ModelError:
        return
    assert (np.diff(times) > 0).all() and all(values.shape == times.shape for values in observed.values())


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"priors": {"K": stats.expon()}}, "Did you mean 'k'"),
        ({"priors": {"k": stats.uniform}}, "not frozen"),
        ({"priors": {"k": (0, 1)}}, "frozen scipy.stats"),
        ({"priors": {"X": stats.uniform(0, 9)}}, "whole numbers"),
        ({"priors": {}}, "priors must be"),
        ({"tolerances": [1, 5]}, "falling list"),
        ({"tolerances": -1}, "0 or more"),
        ({"samples": 0}, "samples"),
        ({"distance": "euclid"}, "Did you mean 'euclidean'"),
        ({"parameters": {"k": 1}}, "both a prior and a fixed value"),
        ({"initial": {"X": [1, 2]}}, "not a sweep"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.infer(DECAY, DATA, **{"priors": PRIORS, "tolerances": 5} | keywords)
