"""Bursts, random delays and draws in events, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, stats

import vecssa as vs
from tests.laws import agrees, follows, has_mean, mostly_slow, same_law
from tests.steppers import EXACT, LEAPS, POISSON_LEAPS, PUBLIC_EXACT, Stepping
from vecssa.kernels.exact.pending import PendingArrivals
from vecssa.kernels.observe.observers import Noise
from vecssa.verbs.overrides import build_ensemble

pytestmark = pytest.mark.filterwarnings("ignore:The counts of")
R, E = vs.Reaction, vs.Event
SPLIT, COMMON = vs.SplitPropensity(), vs.CommonProcess()


def gene(burst="geometric(b)", **options):
    return vs.Model(
        {"P": 0}, [R("-> P", rate="k", burst=burst), R("P ->", rate=1)], {"k": 3, "b": 5}, **options
    )


def negative_binomial(mean, size):
    return stats.nbinom(size, size / (size + mean))


def compound(rate, mean):
    """The sum of a Poisson number of geometric bursts."""
    counts, bursts = np.arange(int(8 * rate * mean + 30 * mean)), np.arange(1, int(4 * rate + 30))[:, None]
    mass = stats.poisson.pmf(bursts[:, 0], rate) @ stats.nbinom.pmf(counts, bursts, 1 / (1 + mean))
    mass[0] += np.exp(-rate)
    return stats.rv_discrete(values=(counts, mass / mass.sum()))


@pytest.mark.parametrize("method", mostly_slow(EXACT), ids=repr)
def test_geometric_bursts_give_a_negative_binomial_law(method):
    wide = method not in (Stepping("speculative"), Stepping("by channel"))
    paths = vs.simulate(
        gene(), [9, 14, 19][: 3 - 2 * wide], paths=3000 if wide else 700, method=method, seed=1
    )
    assert follows(paths["P"], negative_binomial(15, 3))


def test_bursts_of_a_fixed_size_would_be_caught():
    paths = vs.simulate(gene("b"), 9, paths=3000, seed=1)["P"]
    assert has_mean(paths, 15) and not follows(paths, negative_binomial(15, 3))


@pytest.mark.slow
def test_one_path_has_the_law_too():
    assert follows(vs.simulate(gene(), np.arange(1, 500) * 7, seed=1)["P"], negative_binomial(15, 3))


@pytest.mark.parametrize("method", [*PUBLIC_EXACT, *LEAPS, vs.TauLeap(5), vs.Hybrid([])], ids=repr)
def test_a_burst_multiplies_the_gains_and_is_one_firing(method):
    reaction = R("G + F -> G + 2 P + Q", propensity=12, burst="geometric(2)")
    model = vs.Model({"G": 1, "F": 500, "P": 0, "Q": 0}, [reaction])
    paths = vs.simulate(model, [0.7, 1.5], paths=1500, method=method, seed=1)
    assert (paths["G"] == 1).all() and (paths["P"] == 2 * paths["Q"]).all()
    for time in (0.7, 1.5):
        assert follows(500 - paths["F"].sel(time=time), stats.poisson(12 * time))
        assert follows(paths["Q"].sel(time=time), compound(12 * time, 2))
    assert not method.exact or (paths["steps"] == 500 - paths["F"].sel(time=1.5)).all()


@pytest.mark.parametrize(
    "method", mostly_slow([*EXACT, vs.TauLeap(0.01), vs.Hybrid([]), vs.Deterministic()]), ids=repr
)
def test_a_burst_may_read_counts_and_time(method):
    reactions = [
        R("-> X", rate=4, burst="poisson(2 * time)"),
        R("-> Y", rate=5),
        R("-> Z", rate=3, burst="binomial(floor(Y), 0.5)"),
    ]
    paths = vs.simulate(vs.Model({"X": 0, "Y": 0, "Z": 0}, reactions), 1, paths=1000, method=method, seed=1)
    if method == vs.Deterministic():
        assert paths["X"].values == pytest.approx(4)
    else:
        assert has_mean(paths["X"], 4) and has_mean(paths["Z"], 3 * 0.5 * 5 / 2)


def test_a_sweep_of_a_bursts_mean_and_a_size_without_a_closed_form():
    paths = vs.simulate(
        gene("floor(exponential(1 / log(1 + 1 / b)))"), 9, paths=1500, parameters={"b": [1, 8]}, seed=1
    )
    assert all(follows(paths["P"].sel(b=b), negative_binomial(3 * b, 3)) for b in (1, 8))


@pytest.mark.parametrize("method", EXACT, ids=repr)
def test_a_stretch_that_is_cut_back_takes_its_bursts_back(method):
    events = [E("P >= 12", {"kept": "kept + P", "P": 0}), E(every=0.3, assign={"kept": "kept + P", "P": 0})]
    model = vs.Model(
        {"P": 0, "kept": 0},
        [R("-> P", rate=9, burst="geometric(4)")],
        events=events,
        observables={"all": "P + kept"},
    )
    paths = vs.simulate(model, np.linspace(0, 2, 9), paths=600, method=method, seed=1)
    assert paths["P"].max() < 12 and (paths["all"].diff("time") >= 0).all()
    assert follows(paths["all"].sel(time=2), compound(18, 4)) and follows(
        paths["all"].sel(time=0.5), compound(4.5, 4)
    )


def test_observers_see_the_sizes():
    result = vs.estimate(gene(), vs.TimeAverage("P"), 2, paths=3000, seed=1)
    assert agrees(result["estimate"], 15 * (1 - (1 - np.exp(-2)) / 2), result["standard_error"])
    jumps = (
        vs.simulate(gene(), 60, paths=5, every_event=True, seed=1).dropna("event")["P"].diff("event").values
    )
    assert follows(jumps[jumps != -1], negative_binomial(5, 1))


@pytest.mark.parametrize("method", POISSON_LEAPS[:1] + LEAPS[3:], ids=repr)
def test_a_leap_that_is_trimmed_loses_the_gains_of_the_bursts_that_go(method):
    model = vs.Model({"F": 3, "P": 0}, [R("F -> P", rate=40, burst="4 + binomial(0, 0.5)")])
    paths = vs.simulate(model, 0.2, paths=200, method=method, initial={"F": [2, 4]}, seed=1)
    assert paths["trimmed"].any() and (paths["P"] + 4 * paths["F"] == 4 * paths["initial_F"]).all()


@pytest.mark.parametrize(
    "method", [*PUBLIC_EXACT, vs.TauLeap(0.5), Stepping("speculative"), vs.Hybrid([])], ids=repr
)
def test_a_size_that_cannot_be_drawn_is_reported_only_if_it_is_needed(method):
    reactions, spoil = [R("-> X", rate="on", burst="poisson(m)")], E("time >= 1", {"m": -1, "on": "after"})
    model = vs.Model({"X": 0}, reactions, {"on": 5, "m": 1, "after": 0}, events=[spoil])
    assert vs.simulate(model, 3, paths=20, method=method, seed=1)["X"].any()
    with pytest.raises(vs.SimulationError, match=r"burst of reaction '-> X'.*mean = -1"):
        vs.simulate(model, 3, paths=20, method=method, parameters={"after": 5}, seed=1)


def test_bursts_in_space_are_each_voxels_own():
    line = vs.SpatialModel(gene(), vs.Grid(3), parameters={"b": [1, 5, 5]})
    for method in PUBLIC_EXACT:
        counts = vs.simulate(line, [8, 9], paths=1200, method=method, seed=1)["P"].sel(time=8).values
        assert follows(counts[:, 0], negative_binomial(3, 3)) and follows(
            counts[:, 1] + counts[:, 2], negative_binomial(30, 6)
        )
    result = vs.estimate(line, vs.TimeAverage("P[0] + P[2]"), 2, paths=2000, seed=1)
    assert agrees(result["estimate"], 18 * (1 - (1 - np.exp(-2)) / 2), result["standard_error"])


DIVIDING = gene(events=[E(every=0.8, first=0.4, assign={"P": "binomial(P, 0.5)"})])
IN_SPACE = vs.SpatialModel(DIVIDING, vs.Grid(2), {"P": 1})


@pytest.mark.parametrize(
    "model, coarse, fine, coupling",
    mostly_slow([
        *((model, *pair, coupling) for coupling in (SPLIT, COMMON) for model in (DIVIDING, IN_SPACE)
          for pair in [(vs.TauLeap(0.1), vs.Direct()), (vs.TauLeap(0.2), vs.TauLeap(0.1)), (vs.Direct(), vs.Direct())]),
        (DIVIDING, vs.RLeap(2), vs.Direct(), SPLIT),
        (DIVIDING, vs.PartitionedLeap(0.3, 3), vs.Direct(), SPLIT),
        (DIVIDING, vs.Hybrid([1]), vs.Direct(), COMMON),
        (DIVIDING, vs.Reduced(DIVIDING), vs.Direct(), SPLIT),
        (IN_SPACE, vs.Direct(), vs.Direct(), vs.GroupedSampling()),
        (IN_SPACE, vs.Direct(), vs.Direct(), vs.MultiChoice(8)),
    ], 3),
    ids=lambda part: repr(part)[:22],
)  # fmt: skip
def test_the_sides_of_a_pair_share_their_draws_and_keep_their_laws(model, coarse, fine, coupling):
    pair = vs.couple(model, 1.3, coarse=coarse, fine=fine, coupling=coupling, paths=800, seed=1)["P"]
    for side, method in zip(pair, (coarse, fine), strict=True):
        alone = vs.simulate(model, 1.3, method=method, paths=800, seed=2)["P"]
        assert same_law(side.values.reshape(800, -1)[:, 0], alone.values.reshape(800, -1)[:, 0], 1e-5)
    assert (pair[1] - pair[0]).var() <= (1.2 if coarse.kind == "r-leap" else 0.25) * pair[1].var() * (
        coarse != fine
    )


def test_independent_sides_share_no_draws():
    model = vs.Model({"X": 0}, [], events=[E("time >= 1", {"X": "poisson(50)"})])
    pair = vs.couple(model, 2, coarse=vs.Direct(), coupling=vs.Independent(), paths=2000, seed=1)["X"]
    assert follows(pair.sum("level"), stats.poisson(100))


@pytest.mark.parametrize("method", [*PUBLIC_EXACT, *LEAPS, vs.Hybrid([])], ids=repr)
def test_each_division_is_a_binomial_partition_of_its_own(method):
    halve = E(every=1, assign={"A": "binomial(A, 0.5)", "B": "binomial(B, 0.5)"}, at_start=False)
    paths = vs.simulate(
        vs.Model({"A": 40, "B": 40}, [], events=[halve]), [1, 2.5], paths=2000, method=method, seed=1
    )
    for time, chance in ((1, 0.5), (2.5, 0.25)):
        assert follows((paths["A"] + paths["B"]).sel(time=time), stats.binom(80, chance))


def test_the_rate_equations_take_the_means_of_draws():
    model = gene(events=[E("time >= 1", {"P": "binomial(P, 0.3)"})])
    paths = vs.simulate(model, 1, paths=2, method=vs.Deterministic())
    assert paths["P"].values == pytest.approx(0.3 * 15 * (1 - np.exp(-1)), rel=1e-6)


def test_an_event_can_draw_its_own_next_time():
    model = vs.Model(
        {"N": 0},
        [],
        {"next": 0},
        events=[E("time >= next", {"N": "N + 1", "next": "next + exponential(0.2)"})],
    )
    assert follows(vs.simulate(model, 2, paths=2000, seed=1)["N"] - 1, stats.poisson(10))


def test_an_event_that_cannot_draw_says_why():
    model = vs.Model({"X": 3}, [], events=[E("time >= 1", {"X": "binomial(X, X / 2)"})])
    with pytest.raises(vs.SimulationError, match=r"cannot draw a value for X at time 1: .* p = 1.5"):
        vs.simulate(model, 2)


def arrived(law, time):
    return integrate.quad(law.cdf, 0, time)[0]


@pytest.mark.parametrize(
    "delay, law", [("gamma(4, 0.5)", stats.gamma(4, scale=0.5)), ("uniform(0, d)", stats.uniform(0, 3))]
)
@pytest.mark.parametrize("width", [1500, 150])
def test_random_delays_make_an_infinite_server_queue(delay, law, width):
    tick = E("Out % 5 == 4", {"N": "N + 1"})
    model = vs.Model({"Out": 0, "N": 0}, [R("-> Out", rate=30, delay=delay)], {"d": 3}, events=[tick])
    paths = vs.simulate(model, [1.5, 4], paths=width, seed=1)
    assert all(follows(paths["Out"].sel(time=t), stats.poisson(30 * arrived(law, t))) for t in (1.5, 4))
    assert (paths["N"] == (paths["Out"] + 1) // 5).all()
    fixed = vs.simulate(
        model.replace(reactions=[R("-> Out", rate=30, delay=law.mean())]), 1.5, paths=width, seed=1
    )
    assert not follows(fixed["Out"], stats.poisson(30 * arrived(law, 1.5)))


def test_a_delayed_burst_arrives_whole_at_a_rate_that_varies():
    reaction = R("F -> P", propensity="10 * (1 + sin(time))", delay="uniform(0, 1)", burst="geometric(3)")
    paths = vs.simulate(vs.Model({"F": 99, "P": 0}, [reaction]), 1.2, paths=1500, seed=1)
    sent, came = (
        integrate.quad(lambda t, n=n: 10 * (1 + np.sin(t)) * min(1.2 - t, 1) ** n, 0, 1.2)[0] for n in (0, 1)
    )
    assert follows(99 - paths["F"], stats.poisson(sent)) and follows(paths["P"], compound(came, 3))


def test_a_pool_gives_its_arrivals_in_order():
    rng, pool, held = np.random.default_rng(1), PendingArrivals(3), [[], [], []]
    for step in range(900):
        columns = np.flatnonzero(rng.random(3) < 0.7)
        if columns.size and rng.random() < 0.6:
            pool.add(columns, times := rng.random(columns.size), step)
            for column, time in zip(columns, times, strict=True):
                held[column].append((time, step))
        elif (columns := np.array([c for c in columns if held[c]], int)).size:
            firsts = [held[c].pop(held[c].index(min(held[c]))) for c in columns]
            assert pool.first(columns) == pytest.approx([time for time, _ in firsts])
            assert pool.remove_first(columns).tolist() == [channel for _, channel in firsts]
    assert min(map(len, held)) > 64


def test_a_difference_in_a_delay_or_a_burst_is_coupled():
    reactions = [R("-> X", rate=20, delay="gamma(2, d)", burst="geometric(b)"), R("X ->", rate=1)]
    model, call = vs.Model({"X": 0}, reactions, {"d": 0.25, "b": 3}), {"paths": 1500, "step": 0.05, "seed": 1}
    found = vs.sensitivity(model, "X", 2, wrt=["b", "d"], **call)

    def mean(d):
        return 20 * integrate.quad(lambda s: stats.gamma.cdf(s, 2, scale=d) * np.exp(s - 2), 0, 2)[0]

    assert agrees(
        found["estimate"], [mean(0.25), 3 * (mean(0.275) - mean(0.225)) / 0.05], found["standard_error"]
    )
    apart = vs.sensitivity(model, "X", 2, wrt=["b", "d"], coupling=vs.Independent(), **call)
    assert (found["standard_error"] < apart["standard_error"] / 2).all()


@pytest.mark.parametrize(
    "reaction, method",
    [
        *((R("-> P", rate=9, burst="geometric(4)"), method) for method in [*EXACT, *POISSON_LEAPS]),
        *((R("-> P", rate=9, burst=burst), method) for burst in ("poisson(1 + P / 9)", "floor(exponential(4))")
          for method in (vs.Direct(), vs.TauLeap(0.2))),
        (R("-> P", rate=9, burst="geometric(4)", delay="uniform(0, 0.4)"), vs.Direct()),
    ],
    ids=lambda part: repr(part)[-32:],
)  # fmt: skip
def test_the_noise_of_a_burst_has_mean_zero_and_holds_its_size(reaction, method):
    ensemble = build_ensemble(vs.Model({"P": 0}, [reaction, R("P ->", rate=1)]), 1.0, None, None)
    noise = Noise(ensemble.network, np.array([0.45, 1.0]), 1500)
    method.run(ensemble.network, ensemble.start(np.arange(1500)), [noise], np.random.default_rng(1))
    assert all(has_mean(each, 0, 1e-5) for each in noise.values.reshape(-1, 1500))
    seen = np.corrcoef(noise.values[0, 1], noise.states[0, 1])[0, 1]
    assert seen > (0.9 if reaction.burst == "geometric(4)" and not reaction.delay else 0.5)
