"""Sections that measure vecssa against the random numbers that it needs."""

from __future__ import annotations

import statistics
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any
from unittest import mock

import numpy as np

import vecssa as vs
from benchmarks.cases import CASES
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import interleave, print_table, timed
from benchmarks.workloads import Workload, every_kernel
from vecssa.execution import seeds
from vecssa.kernels.random import uniform as randomness
from vecssa.model.expression import evaluate

STEPS = 128
# At this step the other two case studies are unstable.
LEAPING_CASES = ("logistic", "gene_network", "mapk", "lotka_volterra", "schloegl", "michaelis_menten")


def _bare_poisson(means: list[np.ndarray]) -> None:
    rng = seeds.stream(1)
    for step in means:
        rng.poisson(step)


def _poisson_row(name: str, settings: Settings) -> tuple[str, float, float, float]:
    model, end = CASES[name].model, CASES[name].end
    run = partial(
        vs.simulate, model, paths=settings.paths, method=vs.TauLeap(end / STEPS), seed=1, progress=False
    )
    paths = run(np.linspace(0, end, STEPS + 1))
    means = []
    for step in range(STEPS):
        values = {
            **model.parameters,
            **{species: paths[species].values[:, step] * 1.0 for species in model.species},
        }
        rates = [evaluate(channel.propensity, values) for channel in model.channels]
        means.append(np.abs(np.broadcast_arrays(*rates)) * (end / STEPS))  # abs, for -0.0
    timings = interleave({"leap": partial(run, end), "bare": partial(_bare_poisson, means)}, settings.rounds)
    draws = STEPS * means[0].size
    return (
        name,
        *(1e9 * timings.seconds(each) / draws for each in ("leap", "bare")),
        timings.ratio("leap", "bare"),
    )


def poisson(settings: Settings) -> list[Check]:
    """A whole TauLeap run of 128 steps against bare Generator.poisson calls for the same means, in ns per draw."""
    rows = [_poisson_row(name, settings) for name in LEAPING_CASES]
    print_table(["model", "TauLeap", "Generator.poisson", "ratio"], rows)
    name, *_, worst = max(rows, key=lambda row: row[-1])
    return [Check(f"TauLeap's cost over bare Poisson draws, at worst ({name})", worst, "at most", 0.8)]


class Stopwatch:
    """Adds up the time spent inside the functions that it wraps, counting nested calls once."""

    def __init__(self) -> None:
        self.seconds, self._running = 0.0, False

    def wrap(self, function: Callable[..., Any]) -> Callable[..., Any]:
        def wrapped(*arguments: Any, **keywords: Any) -> Any:
            if self._running:
                return function(*arguments, **keywords)
            self._running, start = True, time.perf_counter()
            try:
                return function(*arguments, **keywords)
            finally:
                self.seconds += time.perf_counter() - start
                self._running = False

        return wrapped

    def subclass(self, base: type, names: list[str]) -> type:
        return type(base.__name__, (base,), {name: self.wrap(getattr(base, name)) for name in names})


@contextmanager
def timing_random_numbers() -> Iterator[Stopwatch]:
    """Time every call that vecssa makes to its generators, or to a function of `kernels.randomness`."""
    watch, stream = Stopwatch(), seeds.stream
    draws = [name for name in vars(np.random.Generator) if not name.startswith(("_", "bit_generator"))]
    generator = watch.subclass(np.random.Generator, draws)
    bits = watch.subclass(type(stream(0).bit_generator), ["random_raw"])

    def stand_in(value: Any) -> Any:
        if value is stream:
            return lambda *key: generator(bits(stream(*key).bit_generator.seed_seq))
        return watch.wrap(value) if getattr(value, "__module__", None) == randomness.__name__ else None

    with ExitStack() as patches:
        for module in [module for name, module in sys.modules.items() if name.startswith("vecssa.")]:
            for name, value in list(vars(module).items()):
                if not isinstance(value, type) and (replacement := stand_in(value)):
                    patches.enter_context(mock.patch.object(module, name, replacement))
        yield watch


def _floor_row(name: str, workload: Workload, settings: Settings) -> tuple[str, float, float, float]:
    workload.arrays(2, 0)  # so that every module is imported before it is patched
    rounds = []
    for seed in range(settings.rounds if settings.full else 1):
        with timing_random_numbers() as watch:
            rounds.append((timed(partial(workload.arrays, settings.paths, seed))[0], watch.seconds))
    cost, floor = (
        1e9 * statistics.median(each) / (settings.paths * workload.events)
        for each in zip(*rounds, strict=True)
    )
    return name, cost, floor, cost / floor


def random_numbers(settings: Settings) -> list[Check]:
    """Each kernel's cost, and the part of the same run that made its random numbers, in ns per exact event."""
    workloads = every_kernel()
    rows = (_floor_row(name, workload, settings) for name, workload in workloads.items())
    print_table(["kernel", "cost", "floor", "cost over floor"], rows)
    print("Turning uniforms or normals into Poisson or binomial counts is arithmetic, and not in the floor.")
    return []
