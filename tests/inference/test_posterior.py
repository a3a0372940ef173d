"""`infer(observe=...)` gives the exact posterior, and ABC takes the same layouts of data."""

import numpy as np
import pytest
from scipy import special, stats

import vecssa as vs
from tests.inference.fits import BIRTHS, CASES, COUNTS, POOL, REPORTED, R, gamma, has_law, pool_likelihood
from tests.laws import FALSE_ALARM, agrees
from vecssa.inference.likelihood import ledger, tuning, weighted

PRIOR = {"k": gamma(2, 0.2)}


def reported(**keywords):
    """The cases are Poisson with mean k / 2, so the posterior is Gamma(2 + 10, 0.2 + 2)."""
    return vs.infer(BIRTHS, CASES, observe=REPORTED, priors=PRIOR, parameters={"rho": 0.5}, **keywords)


@pytest.mark.parametrize("method", [vs.Direct(), vs.MasterEquation()], ids=repr)
def test_a_conjugate_posterior_has_its_law_evidence_and_predictions(method):
    posterior, cases = reported(method=method, samples=500, seed=1), np.array(CASES["cases"])
    assert posterior["converged"] and posterior["effective_sample_size"] >= 500
    assert posterior.attrs["method"] == repr(method) and has_law(posterior, "k", gamma(12, 2.2))
    evidence = np.log(0.2**2 * 0.5**10 / 2.2**12) + special.gammaln(12) - special.gammaln(cases + 1).sum()
    assert agrees(posterior["log_evidence"], evidence, posterior["log_evidence_error"])
    predicted = stats.nbinom(12, 2.2 / 2.7).ppf(posterior["quantile"])
    assert np.abs(posterior["predicted"].values - predicted[:, None, None]).max() <= 1


def test_draws_that_are_not_weighted_for_their_proposal_are_caught(monkeypatch):
    monkeypatch.setattr(weighted.Evaluated, "weights", property(lambda d: weighted._shares(d.ledger.totals)))
    assert not has_law(reported(samples=2000, seed=2), "k", gamma(12, 2.2))


def test_dropping_draws_early_adds_no_bias(monkeypatch):
    monkeypatch.setattr(
        ledger.Dropping, "take", lambda d, some: ledger.Dropping(d.head_starts[some] - 3, d.power, d.hopes)
    )
    posterior = reported(seed=3)
    assert posterior["level_dropped"][-1] > 0.3 * posterior["level_draws"][-1]
    assert has_law(posterior, "k", gamma(12, 2.2))


def test_a_name_of_observe_alone_and_an_initial_count_are_inferred():
    times, seen = [0.5, 1, 2], [9, 6, 8]
    priors = {"X": stats.randint(0, 30), "rho": stats.beta(4, 2)}
    posterior = vs.infer(
        POOL, {"t": times, "y": seen}, observe={"y": "binomial(X, rho)"}, priors=priors, seed=4
    )
    grid = (np.arange(40) + 0.5) / 40
    masses = [
        [pool_likelihood(times, [stats.binom.pmf(y, COUNTS, p) for y in seen], first=first) for p in grid]
        for first in (COUNTS < 30, COUNTS * (COUNTS < 30))
    ]
    plain, by_count = np.exp(masses) * priors["rho"].pdf(grid)
    for name, truth in (("rho", plain @ grid / plain.sum()), ("X", by_count.sum() / plain.sum())):
        mean = float(posterior[name] @ posterior["weight"])
        variance = float((posterior[name] - mean) ** 2 @ posterior["weight"])
        assert agrees(mean, truth, np.sqrt(variance / float(posterior["effective_sample_size"])))


LAYOUTS = {
    "series": (
        {"t": [1, 2, 1], "X": [2, 3, 2], "well": ["a", "a", "b"]},
        {"time": "t", "series": "well"},
        gamma(2 + 5, 0.2 + 3),
    ),
    "snapshots": ({"time": [1, 1, 0.5], "X": [2, 3, 1]}, {"snapshots": True}, gamma(2 + 6, 0.2 + 2.5)),
    "conditions": (
        {"time": [1, 1], "X": [12, 3], "first": [10, 0]},
        {"conditions": {"first": "X"}},
        gamma(2 + 5, 0.2 + 2),
    ),
    "dates": ({"date": ["2021-05-01", "2021-05-03"], "X": [0, 7]}, {}, gamma(2 + 7, 0.2 + 2)),
}


@pytest.mark.parametrize("how", [{"observe": {"X": "X"}}, {"tolerances": [3, 0]}], ids=["likelihood", "abc"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_each_layout_of_data_serves_both_kinds_of_inference(layout, how):
    data, keywords, law = LAYOUTS[layout]
    posterior = vs.infer(BIRTHS, data, priors=PRIOR, samples=300, seed=5, **keywords, **how)
    assert posterior["converged"] and has_law(posterior, "k", law)


def test_paths_that_explode_do_not_hold_up_the_rest():
    model = vs.Model({"X": 10}, [R("X -> 2 X", rate="k")], {"k": 1})
    posterior = vs.infer(
        model,
        {"time": [1], "y": [20]},
        observe={"y": "normal(X, 3)"},
        priors={"k": stats.uniform(0, 50)},
        samples=300,
        seed=6,
    )
    grid, born = np.linspace(0.001, 5, 1000), np.arange(60)[:, None]
    density = (stats.nbinom.pmf(born, 10, np.exp(-grid)) * stats.norm.pdf(20, 10 + born, 3)).sum(axis=0)
    assert has_law(posterior, "k", stats.rv_histogram((density[1:] + density[:-1], grid), density=True))


def test_a_filter_that_collapses_names_its_row_and_has_not_converged(monkeypatch):
    monkeypatch.setattr(tuning, "_PATIENCE", 2e7)
    data = {"time": [1, 2, 3], "y": [6, 90, 8]}
    with pytest.warns(vs.VecssaWarning, match=r"collapse at row \d \(time 2: y = 90"):
        posterior = vs.infer(
            POOL,
            data,
            observe={"y": "normal(X, 1)"},
            priors={"k": stats.uniform(4, 2)},
            method=vs.Direct(),
            seed=7,
        )
    assert not posterior["converged"]


def test_data_that_no_parameters_produce_name_their_row(monkeypatch):
    monkeypatch.setattr(tuning, "_PATIENCE", 1e8)
    with pytest.raises(vs.SimulationError, match=r"time 2: X = 3"):
        vs.infer(BIRTHS, {"time": [1, 2], "X": [5, 3]}, observe={"X": "X"}, priors=PRIOR, seed=8)


def test_a_limit_on_paths_returns_the_draws_so_far():
    with pytest.warns(vs.VecssaWarning, match="Stopped by max_paths"):
        posterior = reported(max_paths=5000, method=vs.Direct(), seed=9)
    assert not posterior["converged"] and posterior["level_paths"].sum() <= 5000


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"tolerances": 1}, "has no tolerances="),
        ({"initial": {"X": [1, 2]}}, "not a sweep"),
        ({"start": "soon"}, "start must be"),
        ({"snapshots": True, "series": "day"}, "Leave out series="),
        ({"workers": 0}, "workers"),
    ],
)
def test_bad_input_is_refused_with_its_cause(keywords, message):
    with pytest.raises(vs.ModelError, match=message):
        reported(**keywords)


@pytest.mark.slow
@pytest.mark.parametrize("method", [vs.Direct(), vs.MasterEquation()], ids=repr)
def test_the_effective_size_matches_the_spread_between_seeds(method, seeds=120):
    posteriors, law = [reported(method=method, samples=300, seed=s) for s in range(seeds)], gamma(12, 2.2)
    scores = [
        (p["k"] @ p["weight"] - law.mean()) / law.std() * np.sqrt(p["effective_sample_size"])
        for p in posteriors
    ]
    assert agrees(np.mean(scores), 0, seeds**-0.5) and agrees(np.var(scores), 1, np.sqrt(2 / seeds))


@pytest.mark.slow
def test_ranks_of_true_values_are_uniform(repeats=150):
    """Simulation-based calibration, with data from a plain loop. The hidden last state is ranked too."""
    priors, times, ranks = {"k": stats.loguniform(2, 20), "g": stats.loguniform(0.1, 1)}, [1, 2, 3, 4, 5], []
    rng = np.random.default_rng(10)
    for seed in range(repeats):
        (k, g), count, seen = (prior.rvs(random_state=rng) for prior in priors.values()), 4, []
        for _ in times:
            count = rng.binomial(count, np.exp(-g)) + rng.poisson(k / g * (1 - np.exp(-g)))
            seen.append(rng.binomial(count, 0.6))
        posterior = vs.infer(
            POOL,
            {"time": times, "y": seen},
            observe={"y": "binomial(X, 0.6)"},
            priors=priors,
            samples=200,
            seed=seed,
        )
        assert posterior["converged"]
        posterior["ratio"] = posterior["k"] / posterior["g"]
        truths, weights = {"k": k, "g": g, "ratio": k / g, "last_X": count}, posterior["weight"]
        ranks.append(
            [weights @ ((posterior[n] < v) + rng.random() * (posterior[n] == v)) for n, v in truths.items()]
        )
    assert min(stats.kstest(each, "uniform").pvalue for each in np.transpose(ranks)) > FALSE_ALARM / 4


def test_thousands_of_snapshots_are_fitted_from_the_mode():
    rng, times = np.random.default_rng(11), np.repeat([0.5, 1, 2], 2000)
    seen = rng.poisson(5 * times)
    priors = {"k": stats.loguniform(0.1, 100)}
    posterior = vs.infer(
        BIRTHS,
        {"time": times, "X": seen},
        observe={"X": "X"},
        snapshots=True,
        priors=priors,
        samples=300,
        seed=12,
    )
    assert posterior["converged"] and has_law(posterior, "k", gamma(seen.sum(), times.sum()))
    assert (posterior["level_power"][2:] == 1).all()


def test_a_fit_that_is_stopped_on_its_way_to_the_mode_gives_what_it_has():
    times = np.repeat([0.5, 1, 2], 2000)
    data = {"time": times, "X": np.random.default_rng(11).poisson(5 * times)}
    options = {"observe": {"X": "X"}, "snapshots": True, "priors": {"k": stats.loguniform(1, 25)}}
    with pytest.warns(vs.VecssaWarning, match="Stopped by max_paths"):
        posterior = vs.infer(BIRTHS, data, max_paths=24, seed=12, **options)
    assert not posterior["converged"] and posterior["weight"].sum() == pytest.approx(1)
