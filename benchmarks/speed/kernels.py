"""Sections that measure pairs against single paths, and arrays against plain loops."""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import vecssa as vs
from benchmarks.cases import CASES
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import interleave, paths_within, print_table
from benchmarks.workloads import every_kernel

GENE = CASES["gene_network"]


def pairs(settings: Settings) -> list[Check]:
    """A pair of the gene network's paths over its finer side alone."""
    kinds = {
        "tau–tau": (vs.TauLeap(1 / 27), vs.TauLeap(1 / 81)),
        "tau–exact": (vs.TauLeap(1 / 81), vs.Direct()),
        "adaptive–adaptive": (vs.AdaptiveTauLeap(0.18), vs.AdaptiveTauLeap(0.06)),
        "adaptive–exact": (vs.AdaptiveTauLeap(0.06), vs.Direct()),
    }
    limits, ratios = {vs.SplitPropensity(): 2.5, vs.CommonProcess(): 4}, {}
    shared = {"paths": settings.paths // 2, "species": "D", "seed": 1, "progress": False}
    for name, (coarse, fine) in kinds.items():
        end = 0.5 if fine.exact else 1
        calls = {
            c: partial(vs.couple, GENE.model, end, coarse=coarse, fine=fine, coupling=c, **shared)
            for c in limits
        }
        timings = interleave(
            {"alone": partial(vs.simulate, GENE.model, end, method=fine, **shared), **calls},
            settings.rounds,
            warm_up=not fine.exact,
        )
        ratios[name] = [timings.ratio(coupling, "alone") for coupling in limits]
    print_table(["pair", *map(repr, limits)], [(name, *each) for name, each in ratios.items()])
    return [
        Check(f"A pair's cost over its finer side: {name}, {coupling!r}", ratio, "at most", limit)
        for name, each in ratios.items()
        for ratio, (coupling, limit) in zip(each, limits.items(), strict=True)
    ]


def loops(settings: Settings) -> list[Check]:
    """Each method and coupling against its plain loop, in ns per exact event: the gene network, and diffusion."""
    workloads = every_kernel()
    gains = {}

    def rows() -> Iterator[list[object]]:
        for name, work in workloads.items():
            few = paths_within(partial(work.loop, seed=0), 0.3)
            calls = {"arrays": partial(work.arrays, settings.paths, 1), "loop": partial(work.loop, few, 1)}
            timings = interleave(calls, settings.rounds if settings.full else 1)
            gains[name] = timings.ratio("loop", "arrays") * settings.paths / few
            costs = (
                1e9 * timings.seconds(k) / (n * work.events)
                for k, n in zip(calls, (settings.paths, few), strict=True)
            )
            yield [name, *costs, gains[name]]

    print_table(["", "arrays", "loop", "speed-up"], rows())
    methods = ["Direct", "NextReaction", "TauLeap", "AdaptiveTauLeap", "RLeap", "Direct in space"]
    return [Check(f"Speed-up over the plain loop: {name}", gains[name], "at least", 15) for name in methods]
