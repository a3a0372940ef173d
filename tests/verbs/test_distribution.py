"""Distributions against the master equation."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.laws import agrees, exact_law
from vecssa.estimators.binning import choose_edges, valid_cdf
from vecssa.estimators.maximum_entropy import entropy_cdf

R = vs.Reaction
QUEUE = vs.Model({"X": 0}, [R("-> X", rate="k"), R("X ->", rate=1)], {"k": 20})
LAW = stats.poisson(20 * -np.expm1(-2))
LADDER = vs.Multilevel.geometric(0.5, 2, 1)


def has_law(result, law):
    """Bins are closed on the left, so the CDF is taken just under each edge."""
    below_start, below_end = (law.cdf(np.ceil(result[edge]) - 1) for edge in ("bin", "bin_end"))
    return agrees(result["raw_probability"], below_end - below_start, result["half_width"] / 1.96) and agrees(
        result["raw_cdf"], below_end, result["cdf_half_width"] / 1.96
    )


@pytest.mark.slow
def test_schloegls_two_peaks_agree_with_the_master_equation_on_every_bin():
    model = vs.examples.schloegl()
    result = vs.distribution(model, "X", 4, bins=np.arange(0, 801, 25), atol=0.015, seed=1)
    assert result["converged"] and max(result["half_width"].max(), result["cdf_half_width"].max()) <= 0.015
    assert has_law(result, exact_law(model, "X", 4, limits={"X": 1000}))
    assert result["probability"].sel(bin=[75, 550]).min() > 5 * result["probability"].sel(bin=275)


@pytest.mark.parametrize("method", [None, vs.Direct(), LADDER], ids=repr)
def test_chosen_bins_hold_whole_counts_and_form_a_valid_distribution(method):
    result = vs.distribution(QUEUE, "X", 2, atol=0.005, method=method, seed=2)
    assert has_law(result, LAW) and not has_law(result, stats.poisson(LAW.mean() + 0.4))
    assert (np.diff(result["bin"]) == 1).all() and result["probability"].min() >= 0
    assert np.isclose(result["probability"].sum() + result["below"] + result["above"], 1)
    np.testing.assert_allclose(
        result["probability"].cumsum("bin") + result["below"], result["cdf"], atol=1e-12
    )
    low, high = (LAW.ppf(result["quantile"] + sign * 0.01) for sign in (-1, 1))  # four standard errors
    assert ((low <= result["quantiles"]) & (result["quantiles"] <= high)).all()


def test_the_raw_sums_are_kept_beside_the_valid_ones():
    result = vs.distribution(QUEUE, "X", 2, paths=100, method=LADDER, seed=3)
    assert result["raw_probability"].min() < 0 <= result["probability"].min()
    np.testing.assert_allclose(result["level_mean"].sum("level"), result["raw_probability"], atol=1e-12)


def test_a_bin_holds_its_left_edge_and_may_be_infinite():
    still = vs.Model({"X": 5}, [])
    result = vs.distribution(still, "X", 1, bins=[-np.inf, 5, 6, np.inf], paths=10)
    assert result["probability"].values.tolist() == [0, 1, 0] and (result["quantiles"] == 5).all()
    outside = vs.distribution(still, "X", 1, bins=[0, 5], paths=10)
    assert outside["above"] == 1 and outside["quantiles"].isnull().all()


def test_times_sweeps_and_statistics_add_dimensions_before_the_bins():
    result = vs.distribution(
        QUEUE, {"x": "X", "half": "X / 2"}, [1, 2], bins=8, paths=4000, parameters={"k": [5, 20]}, seed=4
    )
    assert result["probability"].dims == ("statistic", "k", "time", "bin") and result.sizes["bin"] == 8
    assert has_law(result.sel(statistic="x", k=20, time=2), LAW)


def test_a_first_passage_has_its_gamma_law_and_a_density_of_greatest_entropy():
    law, source = stats.gamma(8, scale=0.25), vs.Model({"X": 0}, [R("-> X", rate=4)])
    edges = np.linspace(0, 7, 36)
    result = vs.distribution(source, vs.FirstPassage("X >= 8"), 10, bins=edges, moments=6, atol=0.004, seed=5)
    assert agrees(result["raw_cdf"], law.cdf(edges[1:]), result["cdf_half_width"] / 1.96)
    np.testing.assert_allclose(result["quantiles"], law.ppf(result["quantile"]), atol=0.04)
    np.testing.assert_allclose(result["density"], np.diff(law.cdf(edges)) / 0.2, atol=0.025)


@pytest.mark.parametrize("method", [vs.Direct(), vs.MasterEquation()], ids=repr)
def test_no_quantile_of_a_censored_passage_is_after_the_output_time(method):
    law, source = stats.gamma(8, scale=0.25), vs.Model({"X": 0}, [R("-> X", rate=4)])
    result = vs.distribution(source, vs.FirstPassage("X >= 8"), [1.7, 2.2], atol=0.01, method=method, seed=5)
    exact = np.minimum(law.ppf(result["quantile"]), [[1.7], [2.2]])
    np.testing.assert_allclose(result["quantiles"], exact, atol=0.04)
    assert (result["quantiles"].sel(quantile=[0.75, 0.95]) == result["time"]).all()


def test_two_moments_give_a_normal_density():
    law, places = stats.norm(0.1, 0.15), np.linspace(-1, 1, 41)
    found = entropy_cdf(np.array([law.mean(), 1.5 * law.moment(2) - 0.5]), np.zeros(2), places)
    np.testing.assert_allclose(found, law.cdf(places), atol=1e-4)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.lists(st.floats(-1e6, 1e6).map(lambda x: round(x, 1)), min_size=1, max_size=30),
    st.none() | st.integers(1, 60),
)
def test_edges_cover_any_pilot_and_any_sums_become_a_cdf(values, bins):
    edges = choose_edges(np.array(values), bins)
    assert (np.diff(edges) > 0).all() and edges[0] <= min(values) and max(values) < edges[-1]
    assert bins is None or edges.size == bins + 1
    cdf = valid_cdf(np.array(values)[:, None] / 1e5)
    assert (np.diff(cdf, axis=0) >= 0).all() and 0 <= cdf.min() <= cdf.max() <= 1


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"bins": [3, 1]}, "increasing order"),
        ({"bins": [1]}, "at least two"),
        ({"bins": "many"}, "list of edges"),
        ({"bins": 10**6}, "past the limit"),
        ({"quantiles": [50]}, "between 0 and 1"),
        ({"moments": 100}, "past the limit"),
        ({"moments": 4, "bins": [0, np.inf]}, "finite range"),
        ({"statistic": vs.Variance("X")}, "no distribution"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.distribution(QUEUE, **{"statistic": "X", "times": 1, "atol": 0.1} | keywords)
