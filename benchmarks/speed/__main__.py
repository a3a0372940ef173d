"""Time vecssa beside rebop, libRoadRunner, bngsim and GillesPy2, on one thread, and check each figure.

    python -m benchmarks.speed                  # everything, in about an hour
    python -m benchmarks.speed cases sweep      # just these sections

It exits with 1 if a figure is past its limit. Run nothing else on the machine meanwhile.
"""

from __future__ import annotations

import argparse
import sys

from benchmarks.speed import (
    against_peers,
    answers,
    derivatives,
    fits,
    floors,
    jobs,
    kernels,
    machines,
    questions,
    real_models,
    scaling,
    small_and_rare,
    space,
)
from benchmarks.speed.checks import PATHS, Settings
from benchmarks.timing import machine, one_thread, print_table, timed

SECTIONS = {
    "cases": against_peers.cases,
    "published": against_peers.published_models,
    "dsmts": against_peers.test_suite,
    "few": against_peers.few_paths,
    "narrow": real_models.narrow_blocks,
    "networks": real_models.large_networks,
    "seasons": real_models.rates_in_time,
    "ladder": against_peers.ladder,
    "reactions": scaling.reactions,
    "sweep": scaling.sweep,
    "uneven": scaling.uneven,
    "scaling": scaling.tenfold,
    "memory": scaling.memory,
    "poisson": floors.poisson,
    "floors": floors.random_numbers,
    "pairs": kernels.pairs,
    "loops": kernels.loops,
    "planner": answers.planner,
    "minute": jobs.one_minute,
    "ten-minutes": jobs.ten_minutes,
    "cells": jobs.cells,
    "outbreak": jobs.outbreak,
    "overhead": answers.overhead,
    "ladders": answers.ladders,
    "distribution": answers.distribution,
    "questions": questions.questions,
    "epidemic": questions.epidemic,
    "solved": small_and_rare.solved,
    "rare": small_and_rare.rare,
    "derivatives": derivatives.derivatives,
    "likelihoods": fits.likelihoods,
    "posteriors": fits.posteriors,
    "long-fits": fits.long_fits,
    "reduced": answers.reduced,
    "inference": answers.inference,
    "voxels": space.voxels,
    "graphs": space.graphs,
    "few-voxels": space.few_voxels,
    "sensitivities": space.sensitivities,
    "workers": machines.workers,
    "streaming": machines.streaming,
    "import": machines.importing,
}


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)} (default: all)")
    parser.add_argument("--paths", type=int, default=PATHS, help="the limits hold for %(default)s")
    parser.add_argument("--rounds", type=int, default=3, help="how often each call is timed")
    parser.add_argument("--full", action="store_true", help="shorten no horizon and leave out no peer")
    options = parser.parse_args(arguments)
    if unknown := [name for name in options.sections if name not in SECTIONS]:
        parser.error(f"There is no section {unknown[0]!r}. Choose from {', '.join(SECTIONS)}.")
    if options.paths < 100 or options.rounds < 1:
        parser.error("Use at least 100 paths and one round.")
    settings = Settings(options.paths, options.rounds, options.full)
    print(
        f"{machine()}\nOne thread, {settings.paths:,} paths, medians of {settings.rounds} interleaved rounds."
    )
    checks = []
    with one_thread():
        for name in options.sections or SECTIONS:
            print(f"\n## {name}\n\n{SECTIONS[name].__doc__}", flush=True)
            seconds, found = timed(lambda name=name: SECTIONS[name](settings))
            checks += found
            print(f"({seconds:.0f} s)")
    print("\n## Checks")
    rows = [(each.what, each.measured, f"{each.side} {each.limit:g}", each.met) for each in checks]
    print_table(["", "measured", "limit", ""], rows)
    return int(not all(each.met for each in checks))


if __name__ == "__main__":
    sys.exit(main())
