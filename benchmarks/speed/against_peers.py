"""Sections that measure vecssa against the compiled peers."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
from scipy.stats import norm

import vecssa as vs
from benchmarks import dsmts, published
from benchmarks.cases import CASES
from benchmarks.peers import PEERS, QUICK_TO_BUILD, fastest_peer
from benchmarks.race import LARGEST_GAP, Race, horizon, race
from benchmarks.speed.checks import PATHS, Check, Settings
from benchmarks.timing import print_table, timed

GENE = CASES["gene_network"]


def _race_each(
    problems: Mapping[str, tuple[vs.Model, float, str]], settings: Settings, most_events: int
) -> dict[str, float]:
    """Print a row for each (model, end, species), and give the speed-ups over the fastest peer."""
    races: dict[str, Race] = {}

    def rows() -> Iterator[list[object]]:
        for name, (model, end, watch) in problems.items():
            until = end if settings.full else horizon(model, end, most_events)
            found = races[name] = race(model, until, watch, settings.paths, settings.rounds)
            costs = [found.ours, *(found.theirs.get(peer, math.nan) for peer in PEERS)]
            yield [
                name,
                f"{end:g}" if until == end else f"{until:g} of {end:g}",
                round(found.events),
                *(1e9 * cost / found.events for cost in costs),
                max(found.gaps.values(), default=None),
                found.speed_up if found.agrees else "**means differ**",
            ]

    print_table(["model", "until", "events", "vecssa", *PEERS, "gap of means, s.e.", "speed-up"], rows())
    if not settings.full:
        print(f"Horizons are cut to about {most_events:,} events a path. --full runs them whole.")
    for name, found in races.items():
        for peer, reason in found.refusals.items():
            print(f"{peer} did not run {name}: {reason}.")
    return {name: found.speed_up for name, found in races.items()}


def _worst(what: str, speed_ups: Mapping[str, float]) -> Check:
    name = list(speed_ups)[np.argmin(list(speed_ups.values()))]  # a NaN comes first
    return Check(f"Direct's speed-up on the worst {what} ({name})", speed_ups[name], "at least", 1)


def cases(settings: Settings) -> list[Check]:
    """Direct() on the case studies, in ns per event. The speed-up is over the fastest peer."""
    problems = {name: (case.model, case.end, case.statistic) for name, case in CASES.items()}
    speed_ups = _race_each(problems, settings, 20_000)
    mean = float(np.exp(np.log(list(speed_ups.values())).mean()))
    return [
        Check("Direct's speed-up on the gene network", speed_ups["gene_network"], "at least", 1.2),
        Check("Direct's speed-up on the case studies, geometric mean", mean, "at least", 2),
        _worst("case study", speed_ups),
    ]


def published_models(settings: Settings) -> list[Check]:
    """Direct() on the published models, in ns per event."""
    problems = {
        name: (each.load(), each.end_time, each.watch) for name, each in published.published().items()
    }
    if not problems:
        print(f"Skipped: {published.FOLDER} is missing.")
        return []
    return [_worst("published model", _race_each(problems, settings, 2000))]


def test_suite(settings: Settings) -> list[Check]:
    """The 39 DSMTS cases together, in seconds. vecssa reports all 51 times, and the peers only the last."""
    if not dsmts.FOLDER.is_dir():
        print(f"Skipped: {dsmts.FOLDER} is missing.")
        return []
    races = {}
    for number in dsmts.CASES:
        case = dsmts.load_case(number)
        watch = next(name for name in case.means if name in case.model.species)
        rounds, peers = (settings.rounds, PEERS) if settings.full else (1, QUICK_TO_BUILD)
        races[number] = race(case.model, case.times, watch, settings.paths, rounds, 0.05, peers)
    ours = {number: settings.paths * found.ours for number, found in races.items()}
    theirs = {number: ours[number] * found.speed_up for number, found in races.items()}
    longest = sorted(ours, key=ours.__getitem__, reverse=True)
    groups = {f"case {number}": [number] for number in longest[:3]} | {
        "the others": longest[3:],
        "all": longest,
    }
    sums = {
        name: [sum(side[n] for n in numbers) for side in (ours, theirs)] for name, numbers in groups.items()
    }
    print_table(
        ["", "vecssa", "each case's fastest peer, projected", "speed-up"],
        [(name, own, other, other / own) for name, (own, other) in sums.items()],
    )
    if differing := [number for number, found in races.items() if not found.agrees]:
        print(f"The means differ in cases {differing}.")
    if not settings.full:
        print("Each case is timed once, and GillesPy2 is left out. --full does it all.")
    return [Check("Direct's speed-up on the DSMTS", sums["all"][1] / sums["all"][0], "at least", 1)]


def few_paths(settings: Settings) -> list[Check]:
    """Whole calls for a few paths of the gene network, in ms per path."""
    rows, checks = [], []
    for paths, calls, limit in ((1, 40, 5), (100, 2, 3)):
        found = race(GENE.model, GENE.end, GENE.statistic, paths, settings.rounds, calls=calls)
        theirs = found.theirs.get(found.fastest, math.nan)
        rows.append((paths, 1e3 * found.ours, found.fastest, 1e3 * theirs))
        checks.append(Check(f"{paths} path(s): cost over the peer's", 1 / found.speed_up, "at most", limit))
    print_table(["paths", "vecssa", "fastest peer", "its cost"], rows)
    return checks


def ladder(settings: Settings) -> list[Check]:
    """The thesis's ladder for the gene network (tau0 = 1/9, M = 3, L = 5), timed once, between two runs of the peer."""
    atol = math.sqrt(PATHS / settings.paths)
    method = vs.Multilevel.geometric(1 / 9, 3, 5)
    peer, before = fastest_peer(GENE.model, GENE.end)
    seconds, result = timed(
        lambda: vs.estimate(
            GENE.model, GENE.statistic, GENE.end, atol=atol, method=method, seed=1, progress=False
        )
    )
    per_path = min(before, fastest_peer(GENE.model, GENE.end, names=[peer])[1])
    needed = GENE.variance * (norm.isf(0.025) / atol) ** 2
    estimate, error, half_width = (
        float(result[name]) for name in ("estimate", "standard_error", "half_width")
    )
    print_table(
        ["", "mean of D", "paths", "seconds"],
        [
            ("vecssa", f"{estimate:.2f} ± {half_width:.2f}", int(result["level_paths"].sum()), seconds),
            (f"{peer}, projected", f"{GENE.value:.2f} ± {atol:.2f}", needed, needed * per_path),
        ],
    )
    print("The peer's time is its measured cost per path, times the paths that the known variance calls for.")
    right = half_width <= atol and abs(estimate - GENE.value) < LARGEST_GAP * error
    gain = needed * per_path / seconds if right else math.nan
    return [Check("The gene ladder's speed-up over the peer's plain Monte Carlo", gain, "at least", 50)]
