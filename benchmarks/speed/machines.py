"""Sections on workers, streaming and start-up."""

from __future__ import annotations

import subprocess
import sys
import tempfile
from functools import partial

import vecssa as vs
from benchmarks.speed.checks import Check, Settings
from benchmarks.timing import interleave, peak_megabytes, print_table, timed

_STREAM = """
import numpy as np, vecssa as vs
paths = vs.simulate(vs.examples.michaelis_menten(), np.linspace(0, 0.5, 250), paths=500_000, chunks="auto", seed=1)
assert paths.nbytes > 4e9
paths.to_zarr({!r}, consolidated=False)
"""


def workers(settings: Settings) -> list[Check]:
    """One worker against two on about 30 seconds of the gene network, with the workers' start-up included."""
    run = partial(vs.estimate, vs.examples.gene_network(), "D", 1, seed=1, progress=False)
    pilot = 2 * settings.paths
    call = partial(run, paths=round(pilot * 30 / timed(partial(run, paths=pilot))[0]))
    timings = interleave({"1": call, "2": partial(call, workers=2)}, 1)
    print_table(["workers", "seconds"], [(name, timings.seconds(name)) for name in timings.rounds])
    return [Check("Speed-up of two workers", timings.ratio("1", "2"), "at least", 1.7)]


def streaming(settings: Settings) -> list[Check]:
    """Peak resident memory of a fresh process that writes an ensemble of 4 GB to Zarr."""
    with tempfile.TemporaryDirectory() as folder:
        return [
            Check(
                "Peak MB while writing 4 GB",
                peak_megabytes(_STREAM.format(f"{folder}/paths.zarr")),
                "at most",
                1000,
            )
        ]


def importing(settings: Settings) -> list[Check]:
    """A fresh process that imports what vecssa needs to simulate, against one that imports xarray."""
    calls = {
        name: partial(subprocess.run, [sys.executable, "-c", code], check=True)
        for name, code in (("xarray", "import xarray"), ("vecssa", "from vecssa import simulate"))
    }
    timings = interleave(calls, 3 * settings.rounds, warm_up=True)
    print_table(["import", "seconds"], [(name, timings.seconds(name)) for name in calls])
    return [Check("Import time over xarray's", timings.ratio("vecssa", "xarray"), "at most", 1.5)]
