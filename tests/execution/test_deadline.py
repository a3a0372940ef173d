"""Blocks that would miss a deadline. Time is counted in steps of lanes, so that no test depends on the machine."""

import time

import numpy as np
import pytest

import vecssa as vs
from tests.laws import agrees
from vecssa.couplings.base import Side
from vecssa.execution.deadline import Cutoff
from vecssa.execution.runner import Runner, Task
from vecssa.kernels.exact.stretch import Stretch
from vecssa.kernels.observe.observers import Observer, States
from vecssa.kernels.observe.span import Needs
from vecssa.verbs.overrides import build_ensemble

R, EXACT = vs.Reaction, vs.Direct()
STEADY = vs.Model({"X": 0}, [R("-> X", rate=1000)])
GROWING = vs.Model({"X": 5}, [R("X -> 2 X", rate=5.3)])
FADING = vs.Model({"X": 1000}, [R("X ->", rate=1000)])
# Half of the paths end after one event, and the others take about 300.
SPLIT = vs.Model(
    {"X": 0, "A": 1, "On": 0}, [R("A ->", rate=1e3), R("A -> On", rate=1e3), R("On -> On + X", rate=300)]
)


class Clock(Observer):
    """A tick of one lane takes a microsecond."""

    now = 0.0

    def needs(self):
        return Needs(longest_stretch=8)

    def observe(self, span):
        self.now += 1e-6 * span.columns.size * (len(span.channels) if isinstance(span, Stretch) else 1)


@pytest.fixture
def clock(monkeypatch):
    clock = Clock()
    monkeypatch.setattr(time, "monotonic", lambda: clock.now)
    return clock


def block(clock, model, paths, methods=(EXACT,), coupling=None, lanes_per_path=1, seed=1):
    """The first species at time 1, over (side, column)."""
    ensemble, width = build_ensemble(model, 1.0, None, None), paths * lanes_per_path
    cutoff, rng = Cutoff(paths, lanes_per_path), np.random.default_rng(seed)
    sides = []
    for method in methods:
        seen = States([0], np.ones(1), width)
        seen.values[:] = np.nan
        sides.append(
            Side(
                method,
                ensemble.network,
                ensemble.start(np.zeros(width, int)),
                [seen, clock, cutoff.observer()],
            )
        )
    coupling.run(*sides, rng) if coupling else sides[0].run_alone(rng)
    return np.array([side.observers[0].values[0, 0, : cutoff.paths * lanes_per_path] for side in sides])


def run(seconds, *arguments, blocks=1):
    start = time.monotonic()
    with Runner(max_seconds=seconds) as runner:
        results = [(result, runner.stopped) for result in runner.map([Task(block, arguments)] * blocks)]
    return results, time.monotonic() - start


@pytest.mark.parametrize(
    "model, mean", [(STEADY, 1000), (GROWING, 5 * np.exp(5.3))], ids=["steady", "growing"]
)
def test_a_block_with_a_tenth_of_the_time_it_needs_keeps_some_paths(clock, model, mean):
    [(values, stopped)], spent = run(0.4, clock, model, 4000, blocks=3)
    assert stopped == "max_seconds" and spent < 1.2 * 0.4 and 20 < values.size < 400
    assert agrees(values.mean(), mean, values.std() / np.sqrt(values.size))


@pytest.mark.parametrize("model, spare", [(STEADY, 1.0), (GROWING, 1.0), (FADING, 2.0)])
def test_a_block_that_is_in_time_has_the_bits_that_it_has_without_a_deadline(clock, model, spare):
    [(free, _)], needed = run(None, clock, model, 200)
    [(values, stopped)], _ = run(needed * spare, clock, model, 200)
    assert stopped is None and np.array_equal(values, free)


def test_whole_blocks_come_before_the_partial_one(clock):
    _, needed = run(None, clock, STEADY, 200)
    results, _ = run(1.3 * needed, clock, STEADY, 200, blocks=5)
    assert [(values.size == 200, stopped) for values, stopped in results] == [
        (True, None),
        (False, "max_seconds"),
    ]


def test_short_paths_are_not_favoured(clock):
    kept = np.hstack([run(0.05, clock, SPLIT, 1000, [EXACT], None, 1, seed)[0][0][0] for seed in range(10)])
    assert 500 < kept.size < 5000 and not np.isnan(kept).any()
    assert agrees(np.mean(kept > 0), 0.5, 0.5 / np.sqrt(kept.size))


@pytest.mark.parametrize(
    "methods, coupling",
    [
        ([EXACT, EXACT], vs.SplitPropensity()),
        ([EXACT, EXACT], vs.CommonProcess()),
        ([vs.TauLeap(0.05), EXACT], vs.SplitPropensity()),
        ([vs.TauLeap(0.05), EXACT], vs.CommonProcess()),
        ([vs.TauLeap(0.004), vs.TauLeap(0.002)], vs.SplitPropensity()),
        ([vs.TauLeap(0.004), vs.TauLeap(0.002)], vs.CommonProcess()),
        ([vs.RLeap(4), vs.RLeap(2)], vs.SplitPropensity()),
        ([vs.TauLeap(0.002), EXACT], vs.Independent()),
    ],
    ids=str,
)
def test_both_sides_of_a_pair_finish_whole_paths_of_a_sweep(clock, methods, coupling):
    [(values, stopped)], spent = run(0.2, clock, STEADY, 300, methods, coupling, 3)
    width = values.shape[1]
    assert stopped and spent < 1.2 * 0.2 and 15 < width < 600 and width % 3 == 0
    assert agrees(values.mean(axis=1), 1000, np.sqrt(1000 / width))
