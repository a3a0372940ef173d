"""Loaded models, simulated: closed forms, the SBML stochastic test suite, and published references."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from benchmarks import dsmts
from benchmarks.published import FOLDER, published
from tests.sbml_text import quietly

pytest.importorskip("antimony")

needs_suite = pytest.mark.skipif(not dsmts.FOLDER.is_dir(), reason="the SBML test suite is not in ../shared")
needs_models = pytest.mark.skipif(not FOLDER.is_dir(), reason="the published models are not in ../shared")
LIMIT = 4.5  # standard errors: a false alarm once in 150,000 comparisons


def follows(sample, law):
    points = law.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    exact = law.cdf(points)
    found = (sample[:, None] <= points).mean(axis=0)
    return bool(np.all(np.abs(found - exact) <= LIMIT * np.sqrt(exact * (1 - exact) / sample.size)))


@pytest.mark.parametrize(
    "text, end, law, wrong",
    [
        ("X -> B; X - B; X = 10; B = 10", 8, stats.binom(20, 0.5), stats.binom(10, 1)),
        ("$S => X; 2 * S; S = 5", 1, stats.poisson(10), stats.poisson(9.5)),
        (
            "compartment c = 2.5; species X in c = 4; X => ; c * X",
            1,
            stats.binom(10, 1 / np.e),
            stats.binom(4, 1 / np.e),
        ),
        ("=> X; k; k := 6 * time", 2, stats.poisson(12), stats.poisson(11.5)),
        ("=> X; k; k = 5; at 1.5 after time > 0.5: k = 0", 9, stats.poisson(10), stats.poisson(2.5)),
    ],
)
def test_a_loaded_model_follows_its_law(text, end, law, wrong):
    sample = vs.simulate(quietly(text), end, paths=4000, seed=1)["X"].values
    assert follows(sample, law) and not follows(sample, wrong)


@pytest.mark.parametrize(
    "event, expected",
    [
        ("at time >= 0", [0, 0, 0, 0]),
        ("at time >= 0, t0=false", [1, 1, 1, 1]),
        ("at time > 0", [1, 1, 1, 1]),
        ("at time > zero", [1, 1, 1, 1]),
        ("at time <= 0", [0, 0, 0, 0]),
        ("at time <= 0, t0=false", [1, 1, 1, 1]),
        ("at 2 after time <= 0, t0=false", [0, 0, 1, 1]),
        ("at time > 1", [0, 1, 1, 1]),
        ("at 2 after time >= 0", [0, 0, 0, 0]),
        ("at 2 after time >= 0, t0=false", [0, 0, 1, 1]),
        ("at 2 after time > 0", [0, 0, 1, 1]),
        ("at 2 after time > zero", [0, 0, 1, 1]),
        ("at 2 after time >= zero", [0, 0, 0, 0]),
        ("at 2 after true, t0=false, persistent=false", [0, 0, 1, 1]),
        ("at 2 after true, persistent=false", [0, 0, 0, 0]),
        ("at two after zero < 1, t0=false, persistent=false", [0, 0, 1, 1]),
        ("at 2 after 2 * time - 1 > zero && two > 1, persistent=false", [0, 0, 0, 1]),
        ("at two after time > 0.5 && time < 0.6", [0, 0, 0, 1]),
        ("at 1 after time < 0.5 || time > 1.5", [0, 0, 0, 1]),
        ("at 1 after time < 0.5 || time > 1.5, t0=false", [0, 1, 1, 2]),
    ],
)
def test_a_timed_event_fires_when_sbml_says(event, expected):
    model = quietly(f"species X = 0; zero = 0; two = 2; {event}, fromTrigger=false: X = X + 1")
    assert vs.simulate(model, [0.1, 1, 2, 3], paths=1, seed=1)["X"].values.ravel().tolist() == expected


def test_a_derived_rate_follows_an_override():
    model = quietly("=> X; fast; fast = 2 * k; k = 1")
    counts = vs.simulate(model, 1, paths=4000, parameters={"k": [1, 3]}, seed=1)["X"]
    assert follows(counts.sel(k=1).values, stats.poisson(2)) and follows(
        counts.sel(k=3).values, stats.poisson(6)
    )


def test_a_species_with_a_result_s_name_is_simulated_once_renamed():
    model = quietly("species path = 3; path => ; 0")
    with pytest.raises(vs.ModelError, match="rename"):
        vs.simulate(model, 1, paths=2, seed=1)
    assert vs.simulate(model.rename({"path": "route"}), 1, paths=2, seed=1)["route"].values.tolist() == [3, 3]


@needs_suite
def test_both_levels_of_every_suite_case_are_one_model():
    for number in dsmts.CASES:
        new, old = (dsmts.load_case(number, level).model for level in ("l3v2", "l2v4"))
        assert (new.species, new.parameters, new.channels) == (old.species, old.parameters, old.channels)
        assert new.definitions == old.definitions
        assert [replace(rule, at_start=False) for rule in new.rules] == list(old.rules)


@needs_suite
@pytest.mark.parametrize("method", dsmts.METHODS)
@pytest.mark.parametrize("number", [4, 11, 19, 24, 27, 28, 33, 34, 37])
def test_some_suite_cases_pass(number, method):
    passed, points = dsmts.judge(dsmts.load_case(number), getattr(vs, method)(), 1000, seed=number)
    assert passed, points


@needs_suite
def test_the_suite_fails_a_wrong_mean_and_a_wrong_variance():
    case = dsmts.load_case(20)
    assert not dsmts.judge(case, vs.Direct(), 1000, seed=1, parameters={"Alpha": 1.05})[0]
    pairs = vs.Model({"X": 0}, [vs.Reaction("-> 2 X", rate=0.5), vs.Reaction("X ->", rate=0.1)])
    assert not dsmts.judge(replace(case, model=pairs), vs.Direct(), 1000, seed=1)[0]


@needs_suite
@pytest.mark.slow
@pytest.mark.parametrize("method", dsmts.METHODS)
@pytest.mark.parametrize("number", dsmts.CASES)
def test_every_suite_case_passes(number, method):
    passed, points = dsmts.judge(dsmts.load_case(number), getattr(vs, method)(), 10_000, seed=number)
    assert passed, points


def marked(*names):
    cheap = {name for name, entry in published().items() if entry.events_per_path < 10_000}
    return [pytest.param(name, marks=() if name in cheap else pytest.mark.slow) for name in names]


@needs_models
@pytest.mark.parametrize("name", published())
def test_a_published_model_loads_and_survives_saving(name, tmp_path):
    model = published()[name].load()
    vs.save_model(model, tmp_path / "saved.xml")
    assert vs.load_model(tmp_path / "saved.xml") == model


@needs_models
@pytest.mark.parametrize("name", marked(*published()))
def test_a_published_model_agrees_with_its_reference(name):
    entry, paths = published()[name], 400
    result = vs.simulate(entry.load(), entry.end_time, paths=paths, seed=1)
    for species, deviation in entry.deviations.items():
        assert abs(entry.score(species, float(result[species].mean()), deviation / np.sqrt(paths))) < LIMIT


@needs_models
@pytest.mark.parametrize("name", marked("vilar-oscillator", "schloegl", "seir"))
def test_an_estimate_agrees_with_the_reference(name):
    entry = published()[name]
    result = vs.estimate(
        entry.load(), entry.watch, entry.end_time, atol=entry.deviations[entry.watch] / 10, seed=1
    )
    assert result["converged"]
    assert abs(entry.score(entry.watch, float(result["estimate"]), float(result["standard_error"]))) < LIMIT


@needs_models
def test_the_published_model_that_is_unfit_is_refused_with_a_cure_that_works():
    path = FOLDER / "txtl-gfp-unfit.xml"
    with pytest.raises(vs.ModelError, match=r"not a whole number of molecules.*amounts=1 just rounds"):
        vs.load_model(path)
    assert len(quietly(path, amounts=1).channels) > 54  # its net laws are split
