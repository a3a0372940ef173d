"""Sections that measure exact paths as most users run them: few at a time, on large networks, with seasons."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy.stats import gmean

import vecssa as vs
from benchmarks.peers import QUICK_TO_BUILD
from benchmarks.published import SHARED, published
from benchmarks.race import horizon, race
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import interleave, print_table, timed

R = vs.Reaction
NETWORKS = {"multistate": 20, "multisite2": 2, "egfr_net": 1, "BCR": 0.05}


def narrow_blocks(settings: Settings) -> list[Check]:
    """Whole calls on the published models: their cost over that of libRoadRunner, bngsim and the fastest peer."""
    columns = {(1, "libRoadRunner"): 25, (100, "libRoadRunner"): 1, (2000, "bngsim"): 0.5}
    costs: list[list[float]] = []

    def rows() -> Iterator[list[object]]:
        for name, each in published().items():
            model, ratios, fastest = each.load(), [], []
            for paths, peer in columns:
                end = (
                    each.end_time
                    if settings.full
                    else horizon(model, each.end_time, 20_000 if paths < 2000 else 2000)
                )
                calls = 20 if paths * each.events_per_path < 1000 else 1
                found = race(model, end, each.watch, paths, settings.rounds, 0.03, QUICK_TO_BUILD, calls)
                ratios.append(1 / found.speed_ups.get(peer, math.nan))
                fastest.append(1 / found.speed_up)
            costs.append(ratios + fastest)
            yield [name, *costs[-1]]
        yield ["geometric mean", *gmean(costs, nan_policy="omit")]

    if not published():
        print("Skipped: the published models are missing.")
        return []
    names = [f"{paths:,} over {peer}" for paths, peer in columns]
    print_table(["model", *names, *(f"{paths:,} over the fastest" for paths, _ in columns)], rows())
    means = gmean(costs, nan_policy="omit")
    return [
        Check(f"Paths of published models: {name}", mean, "at most", limit)
        for name, mean, limit in zip(names, means, columns.values(), strict=False)
    ]


def large_networks(settings: Settings) -> list[Check]:
    """200 paths of rule-based networks, in ns per event. bngsim reads each file itself."""
    import bngsim

    checks = []

    def rows() -> Iterator[list[object]]:
        for name, whole in NETWORKS.items():
            if not (path := SHARED / "networks" / f"{name}.net").exists():
                continue
            loading, model = timed(partial(vs.load_model, path))
            end, theirs = whole if settings.full else whole / 10, bngsim.Model.from_net(str(path))
            simulator = bngsim.Simulator(theirs, method="ssa")

            def peer(
                theirs: bngsim.Model = theirs, simulator: bngsim.Simulator = simulator, end: float = end
            ) -> int:
                runs = (
                    theirs.reset() or simulator.run(t_span=(0, end), n_points=2, seed=s) for s in range(1, 9)
                )
                return sum(run.solver_stats["n_steps"] for run in runs)

            ours = partial(
                vs.simulate, model, end, paths=200, species=list(model.observables), seed=1, progress=False
            )
            ours(paths=2)  # compiling is not timed, for either
            timings = interleave(
                {"ours": lambda ours=ours: int(ours()["steps"].sum()), "theirs": peer}, settings.rounds
            )
            events = {side: results[0] for side, results in timings.results.items()}
            ratio = timings.ratio("ours", "theirs") * events["theirs"] / events["ours"]
            checks.append(Check(f"An event of {name} over bngsim's", ratio, "at most", 1))
            yield [
                name,
                len(model.channels),
                loading,
                *(1e9 * timings.seconds(k) / n for k, n in events.items()),
                ratio,
            ]

    print_table(["network", "channels", "seconds to load", "vecssa", "bngsim", "cost over it"], rows())
    return checks


def rates_in_time(settings: Settings) -> list[Check]:
    """An event's cost with a cosine of time in one rate, or a table of a million rows, over that with neither."""
    models = {
        "queue": ({"X": 100}, [R("-> X", rate="100 * season"), R("X ->", rate=1)], 24, 24),
        "queue, 250 events a period": (
            {"X": 100},
            [R("-> X", rate="100 * season"), R("X ->", rate=1)],
            1.25,
            12,
        ),
        "SEIR": (
            {"S": 2000, "E": 0, "I": 50, "R": 0},
            [R("S + I -> E + I", rate="1.5e-4 * season"), R("E -> I", rate=0.2), R("I -> R", rate=0.1)],
            365,
            100,
        ),
    }
    checks = []

    def rows() -> Iterator[list[object]]:
        for name, (species, reactions, period, end) in models.items():
            grid = np.linspace(0, end, 10**6)
            versions = {
                "constant": vs.Model(species, reactions, {"season": 1}),
                "cosine": vs.Model(
                    species, reactions, observables={"season": f"1 + 0.3 * cos(2 * pi * time / {period})"}
                ),
                "table": vs.Model(
                    species,
                    reactions,
                    {"season": vs.Table(grid, 1 + 0.3 * np.cos(2 * np.pi * grid / period))},
                ),
            }
            for paths in (200, settings.paths):
                ask = partial(vs.simulate, times=end, paths=paths, species=[], seed=1, progress=False)
                timings = interleave(
                    {kind: partial(ask, model) for kind, model in versions.items()},
                    settings.rounds,
                    warm_up=True,
                )
                events = {kind: int(results[0]["steps"].sum()) for kind, results in timings.results.items()}
                ratios = [
                    timings.ratio(k, "constant") * events["constant"] / events[k] for k in ("cosine", "table")
                ]
                checks.append(
                    Check(f"A cosine over a constant: {name}, {paths:,} paths", ratios[0], "at most", 2)
                )
                yield [name, paths, 1e9 * timings.seconds("constant") / events["constant"], *ratios]

    print_table(["model", "paths", "ns an event, constant", "cosine", "table"], rows())
    return checks
