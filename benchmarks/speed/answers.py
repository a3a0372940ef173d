"""Sections that time a whole answer, planning and pilots included."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import stats

import vecssa as vs
from benchmarks import published
from benchmarks.cases import CASES, LOGISTIC_TIME_AVERAGE, Case
from benchmarks.peers import PEERS, QUICK_TO_BUILD, fastest_peer
from benchmarks.race import LARGEST_GAP, horizon
from benchmarks.speed.checks import Check, Settings
from benchmarks.speed.jobs import plan_of
from benchmarks.timing import interleave, print_table, timed

SCORE = stats.norm.isf(0.025)
R = vs.Reaction
GENE, LOGISTIC = CASES["gene_network"], CASES["logistic"]
# Each is (case, half-width, the least speed-up). P(D > 5000) has no exact value, so only its variance is given.
QUESTIONS = {
    "gene network": (GENE, 1, 3000),
    "logistic, A(3)": (LOGISTIC, 0.03, 500),
    "logistic, time average": (
        Case(LOGISTIC.model, 3, vs.TimeAverage("A"), LOGISTIC_TIME_AVERAGE, 0, 84.768, 0),
        0.03,
        500,
    ),
    "MAPK": (CASES["mapk"], 0.1, 300),
    "dimerisation": (CASES["dimerisation"], 0.1, 1000),
    "growth": (CASES["growth"], 1, 200),
    "Lotka–Volterra": (CASES["lotka_volterra"], 0.3, 300),
    "Schlögl": (CASES["schloegl"], 0.2, 50),
    "gene network, P(D > 5000)": (Case(GENE.model, 1, "D > 5000", math.nan, 0, 0.11, 0), 0.0005, 100),
}


def between_peer_runs(model: vs.Model, end: float, call: Callable[[], Any]) -> tuple[float, Any, float]:
    """The call's seconds and result, and the lower of the fastest peer's seconds per path before and after."""
    peer, before = fastest_peer(model, end, names=list(PEERS) if len(model.channels) < 50 else QUICK_TO_BUILD)
    seconds, result = timed(call)
    return seconds, result, min(before, fastest_peer(model, end, names=[peer])[1])


def planner(settings: Settings) -> list[Check]:
    """estimate() with nothing else said, against the fastest peer's plain Monte Carlo, projected from its cost."""
    checks = []
    vs.estimate(GENE.model, "D", 1, atol=10, seed=0)  # imports are not timed

    def rows() -> Iterator[list[object]]:
        for name, (case, atol, least) in QUESTIONS.items():
            call = partial(
                vs.estimate, case.model, case.statistic, case.end, atol=atol, seed=1, progress=False
            )
            seconds, result, per_path = between_peer_runs(case.model, case.end, call)
            theirs = per_path * case.variance * (SCORE / atol) ** 2
            # A solved answer has no standard error, and a checked value has only so many digits.
            own = atol / 10 if "states" in result.attrs else result["standard_error"]
            error = np.hypot(own, case.standard_error)
            gap = abs(result["estimate"] - case.value) / error
            gain = theirs / seconds if result["converged"] and not gap > LARGEST_GAP else math.nan
            checks.append(Check(f"Speed-up of the automatic estimate: {name}", gain, "at least", least))
            yield [
                name,
                f"{float(result['estimate']):.7g} ± {atol:g}",
                plan_of(result),
                seconds,
                theirs,
                gain,
            ]

    print_table(["problem", "estimate", "plan", "seconds", "peer, projected", "speed-up"], rows())
    birth_death = vs.Model({"X": 10}, [R("-> X", rate=10), R("X ->", rate=1)])
    easy = timed(lambda: vs.estimate(birth_death, "X", 10, rtol=0.01, seed=1))[0]
    return [*checks, Check("Seconds for a birth–death mean to 1%", easy, "at most", 0.5)]


def overhead(settings: Settings) -> list[Check]:
    """The automatic plan against plain Direct(), on jobs sized to take Direct() about ten seconds."""
    problems = {
        name: (each.load(), each.end_time, each.watch) for name, each in published.published().items()
    }
    switch = [R("Off <-> On", rate=(1, 1)), R("On -> On + M", rate=4), R("M ->", rate=1)]
    problems["telegraph gene"] = vs.Model({"Off": 1, "On": 0, "M": 0}, switch), 10, "M"
    problems["extinction"] = vs.Model({"X": 3}, [R("X -> 2 X", rate=1), R("X ->", rate=1.1)]), 5, "X == 0"
    ratios = {}

    def rows() -> Iterator[list[object]]:
        for name, (model, end, statistic) in problems.items():
            end = end if settings.full else horizon(model, end, 20_000)
            call = partial(vs.estimate, model, statistic, end, seed=1, progress=False)
            seconds, sample = timed(partial(call, paths=4000))
            atol = SCORE * math.sqrt(sample["level_variance"][0] * seconds / (4000 * 10))
            times = interleave(
                {
                    "automatic": partial(call, atol=atol),
                    "Direct": partial(call, atol=atol, method=vs.Direct()),
                },
                1,
            )
            ratios[name] = times.ratio("automatic", "Direct")
            yield [
                name,
                f"{end:g}",
                plan_of(times.results["automatic"][0]),
                *map(times.seconds, times.rounds),
                ratios[name],
            ]

    print_table(["model", "until", "plan", "automatic", "Direct", "ratio"], rows())
    worst = max(ratios, key=ratios.__getitem__)
    return [
        Check(f"The automatic plan's cost over Direct's, at worst ({worst})", ratios[worst], "at most", 1.3)
    ]


def ladders(settings: Settings) -> list[Check]:
    """The automatic plan against the best of nine ladders with controls, found by trying, in seconds."""
    ratios, rows = {}, []
    for name, atol in (("gene_network", 0.5), ("mapk", 0.4), ("logistic", 0.03)):
        case = CASES[name]
        call = partial(vs.estimate, case.model, case.statistic, case.end, atol=atol, seed=1, progress=False)
        automatic = timed(call)[0]
        tried = {}
        for steps, corrections in [
            (0, 0),
            *((s, c) for s in (32, 128) for c in (0, 1)),
            (16, 0),
            (64, 0),
            (64, 2),
            (512, 0),
        ]:
            method = vs.Multilevel.geometric(case.end / steps, 4, corrections) if steps else vs.Direct()
            with warnings.catch_warnings(), suppress(vs.SimulationError):
                warnings.simplefilter("ignore", vs.VecssaWarning)
                seconds, result = timed(
                    partial(call, method=method, control_variates=True, max_seconds=automatic)
                )
                if result["converged"]:
                    tried[f"{steps} steps, {corrections} corrections" if steps else "Direct"] = seconds
        best = min(tried, key=tried.__getitem__, default="none was quicker")
        ratios[name] = automatic / tried.get(best, automatic)
        rows.append([name, automatic, best, tried.get(best), ratios[name]])
    print_table(["model", "automatic", "best tried", "its seconds", "ratio"], rows)
    return [
        Check(
            "The automatic plan's cost over the best ladder's, at worst", max(ratios.values()), "at most", 2
        )
    ]


def distribution(settings: Settings) -> list[Check]:
    """The gene network's CDF at 50 points to ± 0.001, against the fastest peer's plain Monte Carlo, projected."""
    edges = np.linspace(1000, 7000, 50)
    call = partial(vs.distribution, GENE.model, "D", 1, bins=edges, atol=0.001, seed=1, progress=False)
    seconds, result, per_path = between_peer_runs(GENE.model, 1, call)
    theirs = per_path * float((result["cdf"] * (1 - result["cdf"])).max()) * (SCORE / 0.001) ** 2
    print_table(["plan", "seconds", "peer, projected"], [(plan_of(result), seconds, theirs)])
    return [Check("Speed-up of the gene network's CDF", theirs / seconds, "at least", 50)]


def reduced(settings: Settings) -> list[Check]:
    """Michaelis–Menten with fast binding, to ± 0.05, by a reduced level and by Direct()."""
    reactions = [R("E + S <-> ES", rate=(1, 100)), R("ES -> E + P", rate=1, name="catalysis")]
    full = vs.Model({"S": 300, "E": 10, "ES": 0, "P": 0}, reactions)
    smaller = vs.Model({"S": 300, "P": 0}, [R("S -> P", propensity="10 * S / (S + 101 + 5)")])
    ladder = vs.Multilevel([vs.Reduced(smaller, channels={"S -> P": "catalysis"}), vs.Direct()])
    call = partial(vs.estimate, full, "P", 20, atol=0.05, seed=1, progress=False)
    times = interleave(
        {"reduced": partial(call, method=ladder), "Direct": partial(call, method=vs.Direct())}, 1
    )
    ours, exact = (results[0] for results in times.results.values())
    rows = [
        (name, f"{float(each[0]['estimate']):.3f}", times.seconds(name))
        for name, each in times.results.items()
    ]
    print_table(["", "mean of P", "seconds"], rows)
    gap = abs(ours["estimate"] - exact["estimate"]) / np.hypot(
        ours["standard_error"], exact["standard_error"]
    )
    gain = times.ratio("Direct", "reduced") if gap < LARGEST_GAP else math.nan
    return [Check("Speed-up of the reduced level over Direct", gain, "at least", 10)]


def inference(settings: Settings) -> list[Check]:
    """Three parameters of an SEIR epidemic, against rejection ABC over the fastest peer, to one effective size."""
    reactions = [
        R("S + I -> E + I", rate="beta / 1000"),
        R("E -> I", rate="sigma"),
        R("I -> R", rate="gamma"),
    ]
    model = vs.Model(
        {"S": 990, "E": 0, "I": 10, "R": 0}, reactions, {"beta": 1.0, "sigma": 0.5, "gamma": 0.25}
    )
    data = vs.simulate(model, np.arange(4, 41, 4), species=["I", "R"], seed=3)
    priors = {"beta": stats.uniform(0, 3), "sigma": stats.uniform(0, 2), "gamma": stats.uniform(0, 1)}
    call = partial(vs.infer, model, data, priors=priors, seed=1, progress=False)
    falling = partial(call, tolerances=[600, 300, 150, 80, 60], samples=500)
    seconds, result, per_path = between_peer_runs(model, 40, falling)

    rejection = call(tolerances=60, samples=100)
    drawn = {
        name: xr.DataArray(prior.rvs(4000, random_state=1 + i), dims="path")
        for i, (name, prior) in enumerate(priors.items())
    }
    events = [
        vs.simulate(model, 40, paths=4000, parameters=values, seed=1)["steps"].mean()
        for values in (drawn, None)
    ]
    paths = float(result["effective_sample_size"] / rejection["level_acceptance"][0])
    theirs = paths * per_path * float(events[0] / events[1])
    means = [[float((each[name] * each["weight"]).sum()) for name in priors] for each in (result, rejection)]
    print_table(
        ["", *priors, "paths", "seconds"],
        [
            ("vecssa", *means[0], int(result["level_paths"].sum()), seconds),
            ("rejection, projected", *means[1], paths, theirs),
        ],
    )
    print("The peer's time is its cost per event, times the events of whole paths from the prior.")
    return [Check("Speed-up of infer over rejection ABC on the peer", theirs / seconds, "at least", 20)]
