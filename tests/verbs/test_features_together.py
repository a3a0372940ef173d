"""Any two features work together or are refused by name, and every verb gives the same bits wherever it runs."""

import itertools
import re
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import vecssa as vs
from tests.clusters import local_client
from tests.laws import agrees
from tests.questions import QUEUE, R

# Each changes the model or the call, and all leave a mean that plain exact paths can check.
IN_MODEL = {
    "Event on the state": {"events": [vs.Event("X >= 9", {"X": "X - 4"})]},
    "Rate smooth in time": {"rate": "(1 + sin(3 * time))"},
    "Table": {"rate": "signal", "parameters": {"signal": vs.Table([0, 1], [0.5, 1.5])}},
    "Delay": {"birth": {"delay": "gamma(2, 0.1)"}},
    "Burst": {"birth": {"burst": "geometric(1.5)"}},
    "Draw in an event": {"events": [vs.Event("time % 0.4 == 0", {"X": "binomial(X, 0.5)"})]},
    "Flow": {"rate": "V", "parameters": {"V": 1.0}, "flows": {"V": "0.5 * V"}},
    "Grid": {"space": vs.Grid(2)},
    "Graph": {"space": vs.Graph([[0, 1], [2, 0]])},
}
IN_CALL = {
    "sweep": {"parameters": {"d": [0.5, 2]}},
    "drawn values": {"parameters": {"k": stats.uniform(8, 4)}},
    "start": {"start": -0.5},
    "until": {"until": "{X} >= 7"},
    "given": {"given": "{X} > 2"},
    "Maximum": {"statistic": vs.Maximum},
    "TimeAverage": {"statistic": vs.TimeAverage},
    "firings": {"statistic": lambda _: "{firings}"},
}
FEATURES = IN_MODEL | IN_CALL
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if set(pair) != {"Grid", "Graph"}]
SEEN = {"time": [0.5, 1], "y": [3, 5]}


def built(*names):
    """The model, a statistic and the call's keywords."""
    parts = [FEATURES[name] for name in names]

    def merged(key, among=FEATURES):
        return {k: v for name in names if name in among for k, v in FEATURES[name].get(key, {}).items()}

    rate = " * ".join(["k", *(part["rate"] for part in parts if "rate" in part)])
    model = vs.Model(
        {"X": 0},
        [R("-> X", rate=rate, name="birth", **merged("birth")), R("X ->", rate="d")],
        {"k": 10, "d": 1} | merged("parameters", IN_MODEL),
        events=[event for part in parts for event in part.get("events", ())],
        flows=merged("flows"),
    )
    one = {key: value for part in parts for key, value in part.items()}
    texts = {"X": "X", "firings": "firings(birth)"}
    if "space" in one:
        model, texts = (
            vs.SpatialModel(model, one["space"], {"X": 1}),
            {"X": "X[0]", "firings": "sum(firings(birth))"},
        )
    statistic = one.get("statistic", str)(texts["X"])
    call = {key: one[key].format(**texts) for key in ("until", "given") if key in one}
    call |= {"parameters": merged("parameters", IN_CALL), "start": one.get("start", 0), "seed": 1}
    return model, statistic.format(**texts) if isinstance(statistic, str) else statistic, call


def estimated(method, **more):
    def run(model, statistic, call):
        accuracy = {} if method == vs.MasterEquation() else {"paths": 300}
        return vs.estimate(model, statistic, 1, method=method, **accuracy, **call, **more)

    return run


def simulated(method):
    return lambda model, statistic, call: vs.simulate(model, 1, paths=20, method=method, **call)


def paired(coupling):
    def run(model, statistic, call):
        call = {key: value for key, value in call.items() if key != "given"}
        return vs.couple(model, 1, coarse=vs.Direct(), coupling=coupling, paths=20, **call)

    return run


def fitted(model, statistic, call):
    total = "sum(X)" if isinstance(model, vs.SpatialModel) else "X"
    call = {key: value for key, value in call.items() if key not in ("until", "given")}
    return vs.likelihood(model, SEEN, observe={"y": f"poisson({total} + 1)"}, paths=400, **call)


# Those that have no bias are held to the mean of plain exact paths.
UNBIASED = {
    "`NextReaction`": estimated(vs.NextReaction()),
    "control variates": estimated(vs.Direct(), control_variates=True),
    "a ladder of `TauLeap`": estimated(vs.Multilevel.geometric(0.25, 2, 1)),
    "a ladder of `PartitionedLeap`": estimated(vs.Multilevel([vs.PartitionedLeap(0.2), vs.Direct()])),
    "a ladder under `CommonProcess`": estimated(
        vs.Multilevel([vs.TauLeap(0.25), vs.Direct()], vs.CommonProcess())
    ),
    "`MasterEquation`": estimated(vs.MasterEquation(1e-5)),
}
OTHERS = {
    "`Direct`": simulated(vs.Direct()),
    "`AdaptiveTauLeap`": simulated(vs.AdaptiveTauLeap(0.2)),
    "`RLeap`": simulated(vs.RLeap(2)),
    "`Hybrid`, `Deterministic`": simulated(vs.Hybrid([0])),
    "two exact paths, `SplitPropensity`": paired(vs.SplitPropensity()),
    "two exact paths, `CommonProcess`": paired(vs.CommonProcess()),
    "`GroupedSampling`": paired(vs.GroupedSampling()),
    "`MultiChoice`": paired(vs.MultiChoice(3)),
    "`baseline=`": estimated(None, baseline={"k": 9}),
    "`sensitivity`": lambda model, statistic, call: vs.sensitivity(
        model, statistic, 1, wrt="d", paths=50, **call
    ),
    "`distribution`": lambda model, statistic, call: vs.distribution(model, statistic, 1, paths=100, **call),
    "`likelihood`, `infer`": fitted,
}
USES = UNBIASED | OTHERS


def tried(use, *names):
    """The result, or None if it is refused before the run."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vs.VecssaWarning)
        try:
            return USES[use](*built(*names))
        except vs.ModelError:
            return None


def check(use, pair):
    if (result := tried(use, *pair)) is None:
        return
    name = next(name for name in ("estimate", "log_likelihood", "probability", "X") if name in result)
    assert np.isfinite(result[name]).all()
    if use in UNBIASED:
        model, statistic, call = built(*pair)
        plain = vs.estimate(model, statistic, 1, paths=1500, **call | {"seed": 2})
        error = np.hypot(result["half_width"], plain["half_width"]) / 1.96
        assert agrees(result["estimate"], plain["estimate"], error, 1e-6)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.sampled_from(list(USES)), st.sampled_from(PAIRS))
def test_a_pair_of_features_works_or_is_refused(use, pair):
    check(use, pair)


@pytest.mark.slow
@pytest.mark.parametrize("use", USES)
@pytest.mark.parametrize("pair", PAIRS, ids=" + ".join)
def test_every_pair_works_or_is_refused(use, pair):
    check(use, pair)


@pytest.mark.docs
@pytest.mark.parametrize("use", USES)
def test_the_manuals_table_of_what_works_with_what_is_true(use):
    page = (Path(__file__).parents[2] / "docs" / "methods.md").read_text(encoding="utf-8")
    rows = [
        [cell.strip() for cell in line.split("|")[1:-1]] for line in re.findall(r"^\|.*", page, re.MULTILINE)
    ]
    assert ["", *IN_MODEL] in rows
    assert [use, *("no" if tried(use, name) is None else "yes" for name in IN_MODEL)] in rows


def everywhere():
    """A call of each newer verb and method, with enough blocks or points to be shared out."""
    bursty, _, drawn = built("Burst", "drawn values")
    seen, sweep = {"observe": {"y": "poisson(X + 1)"}}, {"parameters": {"k": [8, 9, 10]}}
    calls = [
        (vs.likelihood, QUEUE, SEEN, {**seen, **sweep, "paths": 40_000}),
        (vs.infer, QUEUE, SEEN, {**seen, "priors": {"k": stats.uniform(0, 20)}, "samples": 100}),
        (vs.sensitivity, QUEUE, "X", {"times": 1, "paths": 40_000, "keep": 10}),
        (vs.estimate, QUEUE, "X", {"times": 1, "method": vs.MasterEquation(), "keep": 10, **sweep}),
        (vs.estimate, QUEUE, "X > 16", {"times": 1, "method": vs.Splitting(), "paths": 32}),
        (vs.estimate, QUEUE, "X", {"times": np.inf, "rtol": 0.02, "keep": 10}),
        (
            vs.estimate,
            QUEUE,
            vs.Maximum("X"),
            {"times": 1, "baseline": {"k": 9}, "given": "X > 2", "atol": 0.02},
        ),
        (
            vs.simulate,
            bursty,
            1,
            {**drawn, "paths": 40_000, "method": vs.PartitionedLeap(0.2), "until": "X > 20"},
        ),
    ]
    return [lambda c=c, **place: c[0](c[1], c[2], **c[3] | {"seed": 1}, **place) for c in calls]


@pytest.mark.slow
def test_workers_and_dask_give_the_same_bits():
    with local_client(2) as client:
        for call in everywhere():
            here = call()
            xr.testing.assert_identical(here, call(workers=2))
            xr.testing.assert_identical(here, call(executor=client))
