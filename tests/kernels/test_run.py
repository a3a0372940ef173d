"""A run that is paused, thinned, resampled or begun late keeps its law, under every method."""

import numpy as np
import pytest
from scipy import stats

import vecssa as vs
from tests.laws import agrees, follows, mostly_slow, same_law
from tests.steppers import EXACT
from vecssa.kernels.observe.observers import ChannelSums, Observer, States
from vecssa.verbs.overrides import build_ensemble

R, E = vs.Reaction, vs.Event
REACTIONS = [R("-> A", rate="k"), R("A ->", rate=0.7), R("2 A -> B", rate=0.02), R("B -> 2 A", rate=1.5)]
EVENTS = [E("time >= 0.55", {"A": "A + 15"}), E("B > 6", {"B": 0})]
MODEL = vs.Model({"A": 30, "B": 0}, REACTIONS, {"k": 6}, events=EVENTS)
LINE = vs.SpatialModel(
    vs.Model({"A": 9, "B": 0}, REACTIONS, {"k": 2}, events=EVENTS[:1]), vs.Grid(3), {"A": 1}
)
WAVY = {"k": vs.Table([0, 0.6, 1.3], [0, 30, 5])}
BURSTY = MODEL.replace(
    reactions=[R("-> A", rate="k", burst="geometric(2)"), *REACTIONS[1:]],
    events=[E(every=0.55, assign={"A": "binomial(A, 0.7)"})],
)
LATE = BURSTY.replace(reactions=[*BURSTY.reactions, R("A -> B", rate=1, delay="gamma(2, 0.1)")])
LEAPS = [vs.TauLeap(0.4), vs.AdaptiveTauLeap(0.6), vs.PartitionedLeap(0.6, 5), vs.RLeap(12)]
CASES = [
    *((MODEL, None, method) for method in [*EXACT, *LEAPS, vs.Hybrid([0, 1])]),
    (MODEL, None, vs.Reduced(vs.Model({"A": 30}, REACTIONS[:2], {"k": 6}, events=EVENTS[:1]))),
    *((MODEL, WAVY, method) for method in (vs.Direct(), vs.NextReaction(), vs.TauLeap(0.4))),
    *((LINE, WAVY, method) for method in (vs.Direct(), vs.NextReaction())),
    *mostly_slow(
        [(BURSTY, None, method) for method in [vs.Direct(), *LEAPS, vs.NextReaction(), vs.Hybrid([1])]], 2
    ),
    (LATE, None, vs.Direct()),
]
END, PATHS = 1.3, 4000


def begin(model, method, parameters=None, seed=1, paths=PATHS, end=END, **options):
    ensemble = build_ensemble(model, end, parameters, None)
    return method.start(
        ensemble.network, ensemble.start(np.arange(paths)), np.random.default_rng(seed), **options
    )


@pytest.mark.parametrize(
    "model, parameters, method", CASES, ids=lambda x: repr(x)[:24] if hasattr(x, "run") else ""
)
def test_a_run_that_is_paused_and_thinned_has_the_law_of_one_that_is_not(model, parameters, method):
    seen = States([0], np.array([0.7, END]), PATHS)
    begin(model, method, parameters).finish([seen])
    run, rng = begin(model, method, parameters, 2, 2 * PATHS), np.random.default_rng(3)
    for time in (0, 0.25, 0.55, 0.55, 0.7):
        run.advance_to(time)
        assert (run.now == time).all()
        run.take(rng.permutation(run.width))
    assert same_law(run.read([0]), seen.values[0, 0], 1e-5)
    run.take(np.arange(PATHS))
    run.advance_to(END)
    assert same_law(run.read([0]), seen.values[0, 1], 1e-5)


def test_a_pause_that_began_a_new_leap_would_be_caught():
    seen = States([0], np.array([END]), PATHS)
    begin(MODEL, vs.TauLeap(1.3)).finish([seen])
    run = begin(MODEL, vs.TauLeap(1.3), seed=2)
    for time in (0.3, 0.9, END):
        run.advance_to(time)
        run.rates = run.network.rates(run.state, run.now)
    assert not same_law(run.read([0]), seen.values, 1e-5)


@pytest.mark.parametrize("method", [vs.Direct(), vs.NextReaction(), *LEAPS, vs.Hybrid([1])], ids=repr)
def test_copies_of_one_path_go_their_own_ways(method):
    run = begin(vs.Model({"X": 0, "Y": 0}, [R("-> X", rate=20), R("-> Y", rate=1)]), method, paths=3)
    run.advance_to(0.5)
    before = run.read([0])[0, 1]
    run.take(np.ones(PATHS, int))
    run.advance_to(END)
    assert follows(run.read([0]) - before, stats.poisson(20 * 0.8))


@pytest.mark.parametrize("method", [vs.Direct(), LEAPS[0], vs.Hybrid([])], ids=repr)
def test_copies_of_one_path_make_draws_of_their_own(method):
    drawing = E("time >= 1", {"X": "poisson(30)"})
    run = begin(
        vs.Model(
            {"X": 0, "Y": 0, "G": 1},
            [R("G -> Y", rate="99 * (time > 0.8)", burst="poisson(9)")],
            events=[drawing],
        ),
        method,
        paths=3,
    )
    run.advance_to(0.5)
    run.take(np.ones(PATHS, int))
    run.advance_to(END)
    assert follows(run.read([0]), stats.poisson(30)) and follows(run.read([1]), stats.poisson(9))


def test_resampled_paths_keep_the_products_that_are_on_their_way():
    run = begin(vs.Model({"sent": 0, "X": 0}, [R("-> X", rate=40, delay=0.8)]), vs.Direct(), paths=500)
    run.advance_to(0.5)
    sent = run.state[2].copy()
    run.take(chosen := np.random.default_rng(1).integers(500, size=800))
    run.advance_to(1.0)
    assert follows(run.read([1])[0, np.unique(chosen, return_index=True)[1]], stats.poisson(8))
    run.advance_to(END)
    assert (run.read([1])[0] == sent[chosen]).all() and sent.std() > 1


@pytest.mark.parametrize("method", [vs.Direct(), vs.TauLeap(0.1), vs.Hybrid([])], ids=repr)
def test_a_run_begins_at_any_time(method):
    times = np.where(np.arange(PATHS) % 2, 1.0, 0.2)
    run = begin(vs.Model({"X": 0}, [R("-> X", rate="20 * time")]), method, time=times)
    run.advance_to(END)
    assert all(follows(run.read([0])[0, times == t], stats.poisson(10 * (END**2 - t**2))) for t in (0.2, 1))


@pytest.mark.parametrize("parameters", [None, WAVY])
@pytest.mark.parametrize("method", [*EXACT, *LEAPS[:3]], ids=repr)
def test_each_channels_firings_less_its_integrated_propensity_have_mean_zero(method, parameters):
    run = begin(vs.Model({"A": 30, "B": 0}, REACTIONS, {"k": 6}), method, parameters, paths=2000)
    sums, seen = ChannelSums(run.network, np.array([0.5, END]), 2000), States([1], np.array([END]), 2000)
    run.finish([sums, seen])
    firings, exposure = np.split(sums.values, 2)
    assert agrees((firings - exposure).mean(axis=2), 0, (firings - exposure).std(axis=2) / np.sqrt(2000))
    assert ((firings[2, 1] - firings[3, 1] == seen.values[0, 0]) | (run.trimmed > 0)).all()


class EveryOther(Observer):
    def __init__(self, width):
        self.lost = np.arange(width) % 2 == 1

    def abandoned(self):
        return self.lost

    def observe(self, span):
        pass


@pytest.mark.parametrize(
    "model, coarse, fine, coupling",
    [
        *((MODEL, coarse, fine, coupling) for coupling in (vs.SplitPropensity(), vs.CommonProcess())
          for coarse, fine in [(LEAPS[0], vs.Direct()), (LEAPS[0], LEAPS[1]), (vs.Direct(), vs.Direct())]),
        (MODEL, LEAPS[3], vs.Direct(), vs.SplitPropensity()),
        (MODEL, LEAPS[3], vs.RLeap(4), vs.SplitPropensity()),
        (LINE, LEAPS[0], vs.Direct(), vs.SplitPropensity()),
        (LINE, vs.Direct(), vs.Direct(), vs.GroupedSampling()),
    ],
)  # fmt: skip
def test_a_pair_drops_the_paths_that_both_sides_abandon(model, coarse, fine, coupling):
    from vecssa.couplings.base import Side

    ensemble, width = build_ensemble(model, END, None, None), 3000
    seen = [States([0], np.array([END]), width) for _ in range(3)]
    state = ensemble.start(np.arange(width))
    sides = [
        Side(m, ensemble.network, state, [s, EveryOther(width)])
        for m, s in zip((coarse, fine), seen, strict=False)
    ]
    for each in coupling.run(*sides, np.random.default_rng(1)):
        assert each.steps[1::2].mean() < 0.3 * each.steps[::2].mean()
    coarse.run(ensemble.network, state, seen[2:], np.random.default_rng(2))
    assert same_law(seen[0].values[..., ::2], seen[2].values, 1e-5)
