"""Estimates against known answers: accuracies, statistics, ladders, honest intervals and resuming."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from benchmarks.published import published
from tests.laws import agrees, exact_law
from vecssa.__main__ import main
from vecssa.estimators.allocation import allocate_by_output
from vecssa.estimators.moments import Moments

R = vs.Reaction
ROOT = Path(__file__).parents[2]
QUEUE = vs.Model({"X": 0}, [R("-> X", rate="k"), R("X ->", rate=1)], {"k": 20}, name="queue")
DECAY = vs.Model({"X": 100}, [R("X ->", rate=1)])
LADDER = vs.Multilevel.geometric(0.5, 2, 2)


def queue_mean(time, k=20):
    return k * -np.expm1(-np.asarray(time, float))


def is_right(result, truth):
    return agrees(result["estimate"], truth, result["standard_error"])


@pytest.mark.parametrize("method", [None, vs.Direct(), LADDER], ids=repr)
def test_the_accuracy_is_met_at_every_time_and_sweep_point(method):
    times, rates = np.array([0, 0.3, 2]), np.array([5, 20])
    result = vs.estimate(QUEUE, "X", times, atol=0.1, method=method, parameters={"k": rates}, seed=1)
    assert result["converged"] and result["unbiased"] and (result["half_width"] <= 0.1).all()
    assert result["estimate"].dims == ("k", "time") and is_right(result, queue_mean(times, rates[:, None]))
    np.testing.assert_allclose(result["level_mean"].sum("level"), result["estimate"])


def test_either_tolerance_is_enough_and_confidence_widens_the_interval():
    loose = vs.estimate(QUEUE, "X", 2, atol=1e-9, rtol=0.01, seed=2)
    assert 0.004 < loose["half_width"] / loose["estimate"] <= 0.01
    sure = vs.estimate(QUEUE, "X", 2, paths=5000, confidence=0.999, seed=2)
    assert np.isclose(sure["half_width"] / sure["standard_error"], stats.norm.isf(0.0005), rtol=0.02)


def test_every_kind_of_statistic_comes_from_one_set_of_paths():
    law = stats.poisson(queue_mean(2))
    asked = {
        "tail": ("X > 20", law.sf(20)),
        "function": (lambda state: state["X"] ** 2, law.moment(2)),
        "average": (vs.TimeAverage("X"), 20 * (1 - queue_mean(2, 1) / 2)),
        "variance": (vs.Variance("X"), law.var()),
    }
    for method in (vs.Direct(), LADDER):
        result = vs.estimate(
            QUEUE, {k: s for k, (s, _) in asked.items()}, 2, paths=20_000, method=method, seed=3
        )
        assert list(result["statistic"]) == list(asked) and is_right(
            result, [truth for _, truth in asked.values()]
        )


def test_a_variance_is_unbiased_however_few_paths_share_a_block():
    result = vs.estimate(QUEUE, vs.Variance("X"), 2, paths=2, parameters={"k": np.full(3000, 20.0)}, seed=4)
    assert agrees(result["estimate"].mean(), queue_mean(2), result["estimate"].std() / np.sqrt(3000))


@pytest.mark.parametrize("method", [vs.Direct(), LADDER], ids=repr)
def test_a_first_passage_is_capped_at_each_time(method):
    source, times = vs.Model({"X": 0}, [R("-> X", rate=4)]), np.array([0.5, 1, 4])
    truth = [stats.gamma(5, scale=0.25).expect(lambda t, cap=cap: min(t, cap)) for cap in times]
    assert is_right(
        vs.estimate(source, vs.FirstPassage("X >= 5"), times, atol=0.01, method=method, seed=5), truth
    )


def test_a_leap_alone_says_that_it_is_biased_and_has_the_mean_of_eulers_method():
    result = vs.estimate(DECAY, "X", 1, atol=0.1, method=vs.TauLeap(0.25), seed=6)
    assert not result["unbiased"] and is_right(result, 100 * 0.75**4) and not is_right(result, 100 / np.e)


def test_rmse_adds_levels_until_the_bias_fits():
    result = vs.estimate(
        DECAY, "X", 1, rmse=0.2, method=vs.Multilevel.geometric(0.5, 2, 1, exact=False), seed=7
    )
    steps = 2 ** result.sizes["level"]
    bias = 100 / np.e - 100 * (1 - 1 / steps) ** steps
    assert result["converged"] and not result["unbiased"] and is_right(result, 100 / np.e - bias)
    assert 0.03 < bias < 0.2 and np.hypot(bias, result["standard_error"]) < 0.22


@pytest.mark.slow
def test_the_gene_ladder_has_the_level_means_and_variances_of_table_3_1():
    paths = [40_000, 10_000, 6000, 3000, 1000, 400, 400]
    ladder = vs.Multilevel.geometric(1 / 9, 3, 5)
    result = vs.estimate(vs.examples.gene_network(), "D", 1, paths=paths, method=ladder, seed=8)
    means = np.array([3187.47, 350.52, 117.48, 39.15, 13.00, 4.42, 2.19])
    variances = np.array([1.03e6, 16287.10, 2666.80, 658.14, 196.09, 48.28, 38.75])
    theirs = np.array([7.11e6, 4.21e5, 1.14e5, 4.10e4, 1.75e4, 6.41e3, 2.87e3])
    both = 1 / np.array(paths) + 1 / theirs
    assert is_right(result, 3714.141) and agrees(result["level_mean"], means, np.sqrt(variances * both))
    # The finest levels' variances rest on a few pairs that came apart, so they are left to the benchmark.
    errors = variances * np.sqrt((result["level_kurtosis"].values - 1) * both) + 0.005 * variances
    assert agrees(result["level_variance"][:4], variances[:4], errors[:4])
    assert "decoupling" in result.attrs["diagnostics"]


@pytest.mark.parametrize("name", ["vilar-oscillator", "schloegl", "seir"])
def test_an_estimate_for_a_real_file_agrees_with_its_reference(name):
    if name not in published():
        pytest.skip("../shared/models is missing")
    entry = published()[name]
    atol = entry.deviations[entry.watch] / 5
    result = vs.estimate(entry.load(), entry.watch, entry.end_time, atol=atol, seed=9)
    assert abs(entry.score(entry.watch, float(result["estimate"]), float(result["standard_error"]))) < 4


def test_an_event_too_rare_to_be_seen_is_not_zero_plus_or_minus_zero():
    with pytest.warns(vs.VecssaWarning, match="samples were equal"):
        result = vs.estimate(QUEUE, "X > 45", 2, paths=1000, seed=10)
    assert result["estimate"] == 0 and stats.poisson(queue_mean(2)).sf(45) < result["half_width"] < 0.01


def test_a_rare_event_is_followed_to_a_relative_accuracy():
    result = vs.estimate(QUEUE, "X > 31", 2, rtol=0.3, method=vs.Direct(), seed=11)
    assert result["converged"] and is_right(result, stats.poisson(queue_mean(2)).sf(31))


def test_what_cannot_vary_has_no_error():
    model = vs.Model({"A": 7, "B": 0}, [R("A <-> B", rate=(1, 1))])
    result = vs.estimate(model, "A + B", 1, rtol=1e-9, seed=1)
    assert result["converged"] and result["estimate"] == 7 and result["half_width"] == 0


def test_intervals_hold_the_truth_as_often_as_they_say():
    model = vs.Model({"X": 3}, [R("X -> 2 X", rate=1), R("X ->", rate=1.2)])
    truth, ladder = (
        exact_law(model, "X", 1, limits={"X": 90}).pmf(0),
        vs.Multilevel([vs.TauLeap(0.5), vs.Direct()]),
    )
    runs = [
        vs.estimate(model, "X == 0", 1, atol=0.04, method=ladder, keep=0, seed=seed) for seed in range(100)
    ]
    held = [abs(run["estimate"] - truth) <= run["half_width"] for run in runs]
    halved = [abs(run["estimate"] - truth) <= run["half_width"] / 3 for run in runs]
    assert sum(held) >= stats.binom.ppf(1e-4, 100, 0.95) > sum(halved)


def test_a_deadline_returns_the_estimate_so_far():
    with pytest.warns(vs.VecssaWarning) as caught:
        result = vs.estimate(QUEUE, "X", 2, atol=1e-7, method=vs.Direct(), max_seconds=1, seed=12)
    assert (
        "max_seconds" in str(caught[-1].message)
        and not result["converged"]
        and is_right(result, queue_mean(2))
    )


def test_ctrl_c_returns_the_estimate_so_far():
    calls = []

    def impatient(state):
        calls.append(state["X"].size)
        if sum(size > 100 for size in calls) == 4:
            raise KeyboardInterrupt
        return state["X"]

    with pytest.warns(vs.VecssaWarning, match="Ctrl-C"):
        result = vs.estimate(QUEUE, impatient, 2, atol=0.01, method=vs.Direct(), seed=13)
    assert not result["converged"] and result["level_paths"] > 200 and is_right(result, queue_mean(2))


@pytest.mark.parametrize("controls", [False, True])
def test_resuming_from_a_file_keeps_every_path(controls, tmp_path):
    call = {"method": LADDER, "control_variates": controls, "seed": 14}
    first = vs.estimate(QUEUE, "X^2", [1, 2], paths=300, **call)
    first.to_netcdf(tmp_path / "first.nc")
    second = vs.estimate(QUEUE, "X^2", [1, 2], paths=900, resume=xr.load_dataset(tmp_path / "first.nc"))
    np.testing.assert_array_equal(second["samples"][:, :300], first["samples"])
    assert not np.array_equal(second["samples"][0, 300:600], first["samples"][0])
    np.testing.assert_allclose(second["level_mean"], second["samples"].mean("path"))
    np.testing.assert_allclose(second["level_variance"], second["samples"].var("path", ddof=1))
    assert second.attrs["method"] == first.attrs["method"]


def test_a_result_stored_in_format_1_still_resumes():
    stored = xr.load_dataset(ROOT / "tests" / "stored" / "estimate_format_1.nc")
    result = vs.estimate(QUEUE, "X", [1, 2], atol=0.1, resume=stored)
    assert (
        stored.attrs["format_version"] == 1 and result["converged"] and is_right(result, queue_mean([1, 2]))
    )
    np.testing.assert_array_equal(result["samples"][:, : stored.sizes["path"]], stored["samples"])


@pytest.mark.parametrize("changed", [{"statistic": "2 * X"}, {"times": 3}, {"parameters": {"k": 21}}])
def test_resuming_another_question_is_refused(changed):
    call = {"statistic": "X", "times": 2, "paths": 10}
    with pytest.raises(vs.ModelError, match="another question"):
        vs.estimate(QUEUE, **call | changed, resume=vs.estimate(QUEUE, **call))


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({}, "Give an accuracy"),
        ({"atol": 1, "paths": 5}, "just one accuracy"),
        ({"atol": 0}, "atol must be positive"),
        ({"rtol": np.nan}, "rtol"),
        ({"paths": 1}, "2 or more"),
        ({"paths": [5, 5], "method": LADDER}, "4 level"),
        ({"atol": 1, "confidence": 95}, "between 0 and 1"),
        ({"atol": 1, "statistic": "x"}, "Did you mean 'X'"),
        ({"atol": 1, "statistic": 3}, "A statistic is"),
        ({"atol": 1, "statistic": lambda state: state["X"].mean()}, "do not average"),
        ({"atol": 1, "times": [2, 1]}, "increasing"),
        ({"atol": 1, "method": vs.Direct}, "Call it"),
        ({"atol": 1, "method": "__import__('os')"}, "not the text"),
        ({"atol": 1, "parameters": {"K": 1}}, "Did you mean 'k'"),
        ({"atol": 1, "parameters": {"k": -1}}, "is -1"),
        ({"atol": 1, "initial": {"X": 1.5}}, "whole number"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        vs.estimate(QUEUE, **{"statistic": "X", "times": 1} | keywords)


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.lists(st.integers(-50, 50), min_size=4, max_size=40).filter(lambda v: len(set(v)) > 1),
    st.integers(1, 3),
)
def test_streamed_moments_are_those_of_the_whole_sample_even_far_from_zero(values, cut):
    sample = 1e9 + np.array([values], float)
    moments = Moments.of(sample[:, :cut]) + Moments.of(sample[:, cut:])
    assert np.isclose(moments.variance[0], np.var(values, ddof=1), rtol=1e-5)
    assert np.isclose(moments.kurtosis[0], stats.kurtosis(values, fisher=False), rtol=1e-4)


def test_paths_go_as_the_root_of_variance_over_cost():
    variances, costs = np.array([[100.0], [4.0], [1.0]]), np.array([1.0, 4.0, 100.0])
    paths = allocate_by_output(variances, costs, np.ones((3, 1)), np.array([0.01]))[:, 0]
    np.testing.assert_allclose(paths, np.array([10, 1, 0.1]) * (10 + 4 + 10) / 0.01)


def test_the_command_line_prints_an_estimate_and_its_levels():
    command = ["estimate", "docs/gene.xml", "D", "--time", "1", "--atol", "30", "--seed", "1", "--method"]
    command.append("Multilevel([TauLeap(0.1), Direct()])")
    run = subprocess.run(
        [sys.executable, "-m", "vecssa", *command], cwd=ROOT, capture_output=True, encoding="utf-8"
    )
    value, half_width = run.stdout.split("at time 1: ")[1].replace(",", "").split()[:3:2]
    assert run.returncode == 0 and agrees(float(value), 3714.141, float(half_width) / 1.96)
    assert "TauLeap(tau=0.1)" in run.stdout.split("variance")[1]


@pytest.mark.parametrize(
    "path, message", [("docs/gene.xml", "Did you mean 'D'"), ("docs/gen.xml", "Cannot open")]
)
def test_the_command_line_reports_an_error_without_a_traceback(path, message, capsys):
    assert main(["estimate", str(ROOT / path), "d", "--time", "1", "--atol", "1"]) == 2
    assert message in capsys.readouterr().err
