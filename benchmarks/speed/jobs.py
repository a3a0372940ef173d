"""Sections that set the automatic plan jobs of a stated length, on models that it was not written for.

A job asks for the accuracy that plain `Direct()` would need that long for, at its cost per path on a wide block.
That cost is projected from the first events of a block, and the variance is the published reference's.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import xarray as xr
from scipy import stats

import vecssa as vs
from benchmarks.published import Published, published
from benchmarks.race import LARGEST_GAP
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import print_table, timed
from vecssa.estimators.planning.rival import left_out

SCORE = stats.norm.isf(0.025)
MODELS = (
    *("vilar-oscillator", "heat-shock-level1", "lac-operon", "p53-arf"),
    *("tcr-signalling-bionetgen", "mirna-feedback", "tyson-oscillator"),
)
_WIDE, _TIMED_EVENTS = 4096, 1500


def seconds_per_path(model: vs.Model, end: float) -> float:
    """Of `Direct()` on a wide block: the events of a few whole paths, at the pace of a block's first ones."""
    run = partial(vs.simulate, model, species=[], method=vs.Direct(), seed=1, progress=False)
    events, short = float(run(end, paths=8)["steps"].mean()), end / 4096
    while short < end and run(short, paths=8)["steps"].mean() < _TIMED_EVENTS / 2:
        short *= 2
    seconds, block = timed(partial(run, short, paths=_WIDE))
    return seconds / float(block["steps"].sum()) * events


def job(each: Published, seconds: float, per_path: float) -> tuple[str, float]:
    """The species with the largest standard deviation, and the `atol` that takes `Direct()` that long."""
    species = max(each.deviations, key=each.deviations.__getitem__)
    return species, SCORE * each.deviations[species] * math.sqrt(per_path / seconds)


def plan_of(result: xr.Dataset) -> str:
    method = result.attrs["method"]
    if "states" in result.attrs:
        return f"solved on {result.attrs['states']:,} states"
    weights = next((kind.lower() for kind in ("Neural", "Learned", "Adjoint") if kind in method), "no")
    return f"{' + '.join(f'{paths:,}' for paths in result['level_paths'].values)} paths, {weights} controls"


def gains_on_jobs(seconds: float, name: str, models: Sequence[str] = MODELS) -> list[float]:
    gains, known = [], published()
    vs.estimate(vs.examples.gene_network(), "D", 1, atol=10, seed=0)  # imports are not timed

    def rows() -> Iterator[list[object]]:
        for each in (known[model] for model in models if model in known):
            model = each.load()
            species, atol = job(each, seconds, seconds_per_path(model, each.end_time))
            call = partial(vs.estimate, model, species, each.end_time, atol=atol, seed=1, progress=False)
            taken, result = timed(call)
            gap = each.score(species, float(result["estimate"]), float(result["standard_error"]))
            gains.append(seconds / taken if result["converged"] and abs(gap) < LARGEST_GAP else math.nan)
            answer = f"{species} = {float(result['estimate']):.5g} ± {atol:.2g}"
            yield [each.name, answer, plan_of(result), taken, gains[-1]]

    print_table(["model", "estimate", "plan", "seconds", f"gain on the {name} job"], rows())
    return gains or [math.nan]


def one_minute(settings: Settings) -> list[Check]:
    """estimate() on published models, to the accuracy that takes Direct() a minute."""
    gains = gains_on_jobs(60, "one-minute")
    return [
        Check("Gain on the one-minute job, geometric mean", float(stats.gmean(gains)), "at least", 15),
        Check("Gain on the one-minute job, at worst", float(np.min(gains)), "at least", 2),
    ]


def ten_minutes(settings: Settings) -> list[Check]:
    """The same to the accuracy that takes Direct() ten minutes."""
    gain = float(stats.gmean(gains_on_jobs(600, "ten-minute")))
    return [Check("Gain on the ten-minute job, geometric mean", gain, "at least", 40)]


def cells(settings: Settings) -> list[Check]:
    """The one-minute job on a gene with bursts and feedback, on a growing, dividing cell, and on a delayed gene."""
    R, feedback = vs.Reaction, "40 / (1 + P / 500)"
    division = vs.Event("V >= 2", {"V": "V / 2", "M": "binomial(M, 0.5)", "P": "binomial(P, 0.5)"})
    expression = [
        R("-> M", rate="10 * V"),
        R("M -> M + P", rate=5),
        R("M ->", rate=0.5),
        R("P ->", rate=0.02),
    ]
    models = {
        "bursts": (
            vs.Model({"P": 0}, [R("-> P", propensity=feedback, burst="geometric(20)"), R("P ->", rate=1)]),
            10,
        ),
        "division": (
            vs.Model({"M": 0, "P": 0}, expression, {"V": 1}, events=[division], flows={"V": "0.03 * V"}),
            60,
        ),
        "delay": (
            vs.Model(
                {"P": 0}, [R("-> P", propensity=f"10 * {feedback}", delay="gamma(4, 0.1)"), R("P ->", rate=1)]
            ),
            10,
        ),
    }
    checks = []

    def rows() -> Iterator[list[object]]:
        for name, (model, end) in models.items():
            taken, paths = timed(partial(vs.simulate, model, end, paths=_WIDE, seed=2, progress=False))
            atol = SCORE * float(paths["P"].std()) * math.sqrt(taken / _WIDE / 60)
            # The samplers are what is timed, though a model of one species could be solved.
            with left_out():
                seconds, result = timed(
                    partial(vs.estimate, model, "P", end, atol=atol, seed=1, progress=False)
                )
            gap = (
                abs(float(result["estimate"] - paths["P"].mean()))
                / float(paths["P"].std())
                * math.sqrt(_WIDE)
            )
            gain = 60 / seconds if result["converged"] and gap < LARGEST_GAP else math.nan
            checks.append(Check(f"Gain on the one-minute job: {name}", gain, "at least", 10))
            yield [name, f"{float(result['estimate']):.5g} ± {atol:.2g}", plan_of(result), seconds, gain]

    print_table(["model", "estimate", "plan", "seconds", "gain"], rows())
    return checks


def seasonal_seir() -> vs.Model:
    infection = vs.Reaction("S + I -> E + I", rate="3e-7 * (1 + 0.2 * cos(2 * pi * time / 365))")
    rest = [vs.Reaction("E -> I", rate=0.2), vs.Reaction("I -> R", rate=0.1)]
    return vs.Model({"S": 999_995, "E": 0, "I": 5, "R": 0}, [infection, *rest])


def outbreak(settings: Settings) -> list[Check]:
    """A seasonal SEIR of a million people from five cases: the mean total infected to 0.1%, against Direct()."""
    model = seasonal_seir()
    seconds, result = timed(partial(vs.estimate, model, "R", 365, rtol=0.001, seed=1, progress=False))
    # Nearly all events come in the wave, and each person who falls ill makes three.
    wave = {"S": 600_000, "E": 100_000, "I": 100_000, "R": 200_000}
    taken, block = timed(
        partial(vs.simulate, model, 0.1, paths=_WIDE, initial=wave, species=[], seed=1, progress=False)
    )
    mean, variance = float(result["estimate"]), float(result["level_plain_variance"][0])
    per_path = 3 * mean * taken / float(block["steps"].sum())
    direct = per_path * variance * (SCORE / (0.001 * mean)) ** 2
    row = f"{mean:.6g} ± {float(result['half_width']):.2g}", plan_of(result), seconds, direct
    print_table(["estimate", "plan", "seconds", "Direct, projected"], [row])
    gain = direct / seconds if result["converged"] and result["unbiased"] else math.nan
    return [Check("Gain on the seasonal SEIR of a million", gain, "at least", 100)]
