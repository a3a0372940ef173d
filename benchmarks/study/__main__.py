"""The vectorisation study: every method against its plain loop and the peers, by ensemble and network size.

    python -m benchmarks.study --quick                        # a minute or two
    python -m benchmarks.study                                # up to a million paths
    python -m benchmarks.study --model my.xml --time 10       # on your own model

It writes study.nc and its figures into --out. Run nothing else on the machine meanwhile.
"""

from __future__ import annotations

import argparse
from pathlib import Path

import xarray as xr

import vecssa as vs
from benchmarks.study import figures, measures
from benchmarks.timing import machine, one_thread, timed
from benchmarks.workloads import Problem


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="fewer sizes and shorter paths")
    parser.add_argument("--model", type=Path, help="an SBML or Antimony file (default: the gene network)")
    parser.add_argument("--time", type=float, help="how long to run it")
    parser.add_argument("--species", help="which to keep and estimate (default: the last)")
    parser.add_argument("--out", type=Path, default=Path("study"))
    options = parser.parse_args(arguments)
    if options.model and options.time is None:
        parser.error("--model needs --time, the time to run it to.")
    try:
        model = vs.load_model(options.model) if options.model else vs.examples.gene_network()
        end, watch = options.time or 1.0, options.species or list(model.species)[-1]
        scale = measures.QUICK if options.quick else measures.FULL
        problem = Problem.of(model, end, watch, scale.events)
    except (vs.ModelError, vs.SimulationError) as error:
        parser.error(str(error))
    if not problem.events:
        parser.error("No reaction fires by that time, so there is nothing to measure.")

    parts = []
    with one_thread():
        for measure in measures.MEASURES:
            seconds, part = timed(lambda measure=measure: measure(problem, end, scale))
            print(f"{measure.__doc__} ({seconds:.0f} s)", flush=True)
            parts.append(part)
    study = xr.merge(parts).assign_attrs(
        machine=machine(), model=model.name or "unnamed", events=problem.events
    )
    options.out.mkdir(parents=True, exist_ok=True)
    study.to_netcdf(options.out / "study.nc")
    figures.draw(study, options.out)
    figures.report(study)


if __name__ == "__main__":
    main()
