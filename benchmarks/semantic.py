"""The semantic cases of the SBML Test Suite that have a rate rule, solved by vecssa and by libRoadRunner.

    python -m benchmarks.semantic FOLDER             # FOLDER is cases/semantic of the suite
    python -m benchmarks.semantic FOLDER 31 32 --all # some cases, whether they have a rate rule or not

Each case is loaded with so many molecules to the unit that rounding is lost in the tolerance, and run with
`Deterministic()`. Every species, flowing value and rule must then agree with libRoadRunner at 50 times, to one part
in 10,000 of its greatest size. A case may be refused when it is loaded. The check fails if one runs and differs.
"""

from __future__ import annotations

import argparse
import re
import sys
import warnings
from collections import Counter
from pathlib import Path

import numpy as np

import vecssa as vs

# Just off the round times at which events fire, where two simulators may show either side.
TIMES = np.linspace(0, 5, 51) * (1 - 1e-3 / np.pi)
TOLERANCE = 1e-4
_MOLECULES = 1e12  # in the greatest amount of a case
_REASONS = {
    "algebraic rule": "algebraic rule",
    "fast reaction": "fast reactions",
    "delay()": r"uses delay\(",
    "rateOf()": r"uses rateOf\(",
    "event delay": "has a delay",
    "events due together": "due together|priority of event",
    "fractional or changing stoichiometry": "stoichiometry is not",
    "net law that cannot be split": "cannot be split",
    "external model": "externalModelDefinition",
    "constraint": "has a constraint",
}


def reference(path: Path, times: np.ndarray) -> tuple[dict[str, np.ndarray], set[str]]:
    """libRoadRunner's course of each amount, parameter and size, and which of them are species."""
    import roadrunner

    roadrunner.Logger.disableConsoleLogging()
    peer = roadrunner.RoadRunner(str(path))
    model = peer.model
    species = [*model.getFloatingSpeciesIds(), *model.getBoundarySpeciesIds()]
    names = [*species, *model.getGlobalParameterIds(), *model.getCompartmentIds()]
    peer.integrator.relative_tolerance, peer.integrator.absolute_tolerance = 1e-10, 1e-14
    peer.integrator.maximum_num_steps = 200_000
    courses = np.array(peer.simulate(times=list(times), selections=["time", *names])).T[1:]
    return dict(zip(names, courses, strict=True)), set(species)


def load(path: Path, amounts: float) -> vs.Model:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vs.VecssaWarning)
        return vs.load_model(path, amounts=amounts)


def judge(path: Path, times: np.ndarray = TIMES) -> tuple[str, str]:
    """The verdict on a case, and its details."""
    try:
        load(path, 1.0)
        try:
            courses, species = reference(path, times)
        except RuntimeError as error:
            return "no reference", str(error)
        largest = max((np.abs(courses[name]).max() for name in species), default=0)
        scale = _MOLECULES / largest if 0 < largest < np.inf else 1.0
        found = vs.simulate(load(path, scale), times, method=vs.Deterministic(), paths=1, progress=False)
    except vs.ModelError as error:
        reason = next((name for name, sign in _REASONS.items() if re.search(sign, str(error))), "other")
        return f"refused: {reason}", str(error)
    except vs.SimulationError as error:
        return "stopped", str(error)
    for name in sorted(courses.keys() & found.data_vars.keys()):
        own, unit = found[name].values[0], scale if name in species else 1.0
        true = courses[name] * unit
        allowed = TOLERANCE * np.abs(true[np.isfinite(true)]).max(initial=0) + (name in species) + 1e-12
        wrong = ~np.isclose(own, true, rtol=0, atol=allowed, equal_nan=True)
        if wrong.any():
            at = wrong.argmax()
            return "differs", f"{name} at {times[at]:.3g} is {own[at] / unit:g}, not {true[at] / unit:g}"
    return "agrees", ""


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("folder", type=Path, help="cases/semantic of the SBML Test Suite")
    parser.add_argument("cases", nargs="*", type=int, help="case numbers (default: every case)")
    parser.add_argument("--all", action="store_true", help="also cases without a rate rule")
    options = parser.parse_args()
    # A case has a file for each level and version of SBML. The latest is read.
    files = {int(path.parent.name): path for path in sorted(options.folder.glob("[0-9]*/*-sbml-l*.xml"))}
    if not files:
        parser.error(f"{options.folder} holds no cases. Give cases/semantic of the SBML Test Suite.")
    if missing := sorted(set(options.cases) - files.keys()):
        parser.error(f"There is no case {missing[0]}.")
    verdicts: Counter[str] = Counter()
    for number in options.cases or files:
        if options.all or "<rateRule" in files[number].read_text("utf-8"):
            verdict, details = judge(files[number])
            verdicts[verdict] += 1
            if verdict != "agrees":
                print(f"{number:5}  {verdict}: {details}", flush=True)
    for verdict, count in verdicts.most_common():
        print(f"{count:5}  {verdict}")
    return int(bool(verdicts["differs"]))


if __name__ == "__main__":
    sys.exit(main())
