"""Every method and coupling as a job of any size, beside its plain loop."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import vecssa as vs
from benchmarks.cases import CASES
from benchmarks.loops import Network, method_loop, pair_loop, sample
from benchmarks.race import horizon
from benchmarks.scalar import Unsupported

Job = Callable[[int, int], Any]  # (paths, seed)

LEAPS = 32  # the finer side of a pair takes about this many steps, and the coarser a quarter as many
NUDGE = 0.05  # exact pairs differ by this share of a parameter


@dataclass(frozen=True)
class Problem:
    """A model whose exact paths have about `events` events by `end`, and a species to keep."""

    model: vs.Model
    end: float
    watch: str
    events: float

    @classmethod
    def of(cls, model: vs.Model, end: float, watch: str, most_events: float) -> Problem:
        end = horizon(model, end, most_events)
        steps = vs.simulate(model, end, paths=400, species=watch, seed=0, progress=False)["steps"]
        return cls(model, end, watch, float(steps.mean()))


@dataclass(frozen=True)
class Workload:
    """`arrays` runs vecssa, and `loop`, if the model allows one, runs the plain loop.

    Costs are per event of the exact process, of which a path has `events`, however many steps a method takes.
    """

    arrays: Job
    loop: Job | None
    events: float
    fewest_paths: int = 1


def _simulate(model: Any, end: float, watch: str, method: Any, paths: int, seed: int) -> Any:
    return vs.simulate(model, end, paths=paths, method=method, species=watch, seed=seed, progress=False)


def _couple(problem: Problem, coarse: Any, fine: Any, coupling: Any, paths: int, seed: int) -> Any:
    pair = {"coarse": coarse, "fine": fine, "coupling": coupling, "species": problem.watch}
    return vs.couple(problem.model, problem.end, paths=paths, seed=seed, progress=False, **pair)


def _difference(
    model: Any, end: float, statistic: str, wrt: str, coupling: Any, paths: int, seed: int
) -> Any:
    """Exact pairs at two values of a parameter."""
    plain = {"method": vs.Direct(), "coupling": coupling, "control_variates": False, "progress": False}
    step = NUDGE * model.parameters[wrt]
    return vs.sensitivity(model, statistic, end, wrt=wrt, step=step, paths=paths, seed=seed, **plain)


def well_mixed(problem: Problem) -> dict[str, Workload]:
    model, end, events = problem.model, problem.end, problem.events
    network = None
    with suppress(Unsupported):
        network = Network.of(model)
    exact, jump = vs.Direct(), max(2, round(events / LEAPS))
    leaps = {
        "tau": (vs.TauLeap(4 * end / LEAPS), vs.TauLeap(end / LEAPS)),
        "adaptive": (vs.AdaptiveTauLeap(0.3), vs.AdaptiveTauLeap(0.1)),
        "R-leap": (vs.RLeap(4 * jump), vs.RLeap(jump)),
    }
    pairs = {
        f"{name} {kind}": (*methods, coupling)
        for name, coupling in (("split", vs.SplitPropensity()), ("common", vs.CommonProcess()))
        for kind, methods in (
            ("tau–tau", leaps["tau"]),
            ("tau–exact", (leaps["tau"][1], exact)),
            ("adaptive–adaptive", leaps["adaptive"]),
            ("adaptive–exact", (leaps["adaptive"][1], exact)),
        )
    }
    pairs["R-leap pair"] = (*leaps["R-leap"], vs.SplitPropensity())

    found = {}
    for method in (exact, vs.NextReaction(), *(fine for _, fine in leaps.values())):
        loop = network and partial(sample, method_loop(network, method), end)
        found[type(method).__name__] = Workload(
            partial(_simulate, model, end, problem.watch, method), loop, events
        )
    for name, pair in pairs.items():
        loop = network and partial(sample, pair_loop(network, network, *pair), end)
        found[name] = Workload(partial(_couple, problem, *pair), loop, events)
    wrt = next((name for name, value in model.parameters.items() if value > 0), None)
    if wrt is not None:
        nudged = network and Network.of(model, {wrt: (1 + NUDGE) * model.parameters[wrt]})
        for name, coupling in (("split", vs.SplitPropensity()), ("common", vs.CommonProcess())):
            loop = network and partial(sample, pair_loop(network, nudged, exact, exact, coupling), end)
            arrays = partial(_difference, model, end, problem.watch, wrt, coupling)
            found[f"{name} exact–exact"] = Workload(arrays, loop, events, fewest_paths=2)
    return found


def spatial(events: float) -> dict[str, Workload]:
    """Case study 8, diffusion with production in 101 voxels, for about this many events."""
    model = vs.examples.diffusion()
    local, initial = model.model, model.species
    end, exact = events / 700, vs.Direct()
    events = float(_simulate(model, end, "S2", exact, 100, 0)["steps"].mean())
    network, nudged = (Network.on_line(local, initial, {"S1": (d, d)}) for d in (1.0, 1.0 + NUDGE))

    def total(paths: int, seed: int) -> Any:  # every voxel of a million paths would not fit in memory
        return vs.estimate(model, "sum(S2)", end, paths=paths, method=exact, seed=seed, progress=False)

    found = {"Direct in space": Workload(total, partial(sample, method_loop(network, exact), end), events, 2)}
    couplings = {"split in space": vs.SplitPropensity(), "common in space": vs.CommonProcess()}
    couplings |= {"GroupedSampling": vs.GroupedSampling(), "MultiChoice": vs.MultiChoice(20)}
    for name, coupling in couplings.items():
        loop = partial(sample, pair_loop(network, nudged, exact, exact, coupling), end)
        found[name] = Workload(partial(_difference, model, end, "sum(S2)", "d", coupling), loop, events, 2)
    return found


def every_kernel() -> dict[str, Workload]:
    """On the gene network, but for R-leaps, whose first would outlast its run. They get Lotka–Volterra."""
    gene, predators = (
        well_mixed(Problem.of(case.model, case.end, case.statistic, 1000))
        for case in (CASES["gene_network"], CASES["lotka_volterra"])
    )
    return gene | {name: predators[name] for name in ("RLeap", "R-leap pair")} | spatial(300)
