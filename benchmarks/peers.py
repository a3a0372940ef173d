"""rebop, libRoadRunner, bngsim and GillesPy2's C++ solver, each in its fastest honest mode, on any `vs.Model`.

A peer is built once and then asked for final counts only. Building and compiling are never timed. Not all of
them apply a timed event at the right moment, so such a model is run from one event to the next.
"""

from __future__ import annotations

import os
import shutil
import sys
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from typing import Any
from unittest import mock

import numpy as np

import vecssa as vs
from benchmarks.scalar import Step, Unsupported, steps_of
from benchmarks.timing import interleave, paths_within
from vecssa.model.event import Rule
from vecssa.model.expression import TIME, Call, Expression, Number, Symbol, evaluate, names_in, substitute
from vecssa.model.reaction import write_equation
from vecssa.model.syntax import write

Counts = dict[str, np.ndarray]
Run = Callable[[float, int, int], Counts]  # (end, paths, seed) to each species' final counts
# (counts over (path, species), or None to start afresh; duration; a seed per path) to the new counts
Advance = Callable[[np.ndarray | None, float, list[int]], Any]
Adapter = Callable[[dict[str, int], list[Step], list[Rule]], Advance]

# Stands in for g++. It adds -O3, and keeps object files, since most of GillesPy2's are the same for every model.
_WRAPPER = """#!/bin/sh
if [ "$1" != -o ] || [ "$3" != -c ]; then exec "{compiler}" -O3 "$@"; fi
object=$2
shift 2
kept="{folder}/$("{compiler}" -O3 -E -P "$@" | cksum | tr ' ' -).o"
[ -f "$kept" ] || "{compiler}" -O3 -o "$kept" "$@" || exit
cp "$kept" "$object"
"""
_OPERATORS = {"add": " + ", "mul": " * ", "div": " / "}


def _arithmetic(node: Expression, power: str) -> str:
    """A formula in the small language that rebop and GillesPy2 share, which has no unary minus."""
    if not isinstance(node, Call):
        if node == TIME:
            raise Unsupported("no time-dependent rates")
        return node.name if isinstance(node, Symbol) else f"({node.value!r})"
    parts = [_arithmetic(argument, power) for argument in node.arguments]
    if node.function in _OPERATORS:
        return f"({_OPERATORS[node.function].join(parts)})"
    forms = {"pow": power, "neg": "(0 - {})", "exp": "exp({})"}
    if node.function not in forms:
        raise Unsupported(f"no function {node.function}")
    return forms[node.function].format(*parts)


def _rebop(species: dict[str, int], steps: list[Step], rules: list[Rule], sparse: bool) -> Advance:
    """Through its low-level object: the xarray wrapper costs about 2 ms a path."""
    from rebop import Gillespie

    if rules:
        raise Unsupported("no events on the state")
    if not sparse and len(species) * len(steps) > 10_000:
        raise Unsupported("its sparse mode is far faster at this size")
    engine = Gillespie().gillespie
    for step in steps:
        law = step.mass_action()
        reactants, products = (list(side.elements()) for side in step.sides())
        engine.add_reaction(
            law[0] if law else _arithmetic(step.propensity, "({} ^ {})"), reactants, products, None
        )

    def advance(start: np.ndarray | None, duration: float, seeds: list[int]) -> Any:
        engine.set_init(species)
        rows = []
        for path, seed in enumerate(seeds):
            if start is not None:
                engine.set_init(dict(zip(species, start[path].tolist(), strict=True)))
            _, counts = engine.run(duration, 1, params={}, seed=seed, sparse=sparse, var_names=None)
            rows.append([counts[name][-1] for name in species])
        return rows

    return advance


def _roadrunner(species: dict[str, int], steps: list[Step], rules: list[Rule]) -> Advance:
    """Through its integrator, which then records nothing between the start and the end."""
    from roadrunner import RoadRunner

    reactions = []
    for step in steps:
        equation = write_equation(*(tuple(side.items()) for side in step.sides()))
        reactions.append(vs.Reaction(equation, propensity=write(step.propensity)))
    events = [
        vs.Event(write(rule.trigger), {name: write(value) for name, value in rule.assignments})
        for rule in rules
    ]
    with tempfile.TemporaryDirectory() as folder:
        vs.save_model(vs.Model(species, reactions, events=events), Path(folder, "model.xml"))
        runner = RoadRunner(str(Path(folder, "model.xml")))
    runner.setIntegrator("gillespie")
    integrator, model = runner.integrator, runner.model
    integrator.variable_step_size = False
    runner.simulate(0, 1e-9, 2)  # integrate() refuses to work until this has run once
    order = np.array([model.getFloatingSpeciesIds().index(name) for name in species], dtype=np.int32)

    def advance(start: np.ndarray | None, duration: float, seeds: list[int]) -> Any:
        integrator.seed = seeds[0]
        rows = []
        for path in range(len(seeds)):
            runner.reset()
            if start is not None:
                model.setFloatingSpeciesAmounts(order, start[path].astype(float))
            integrator.integrate(0.0, duration)
            rows.append(model.getFloatingSpeciesAmounts()[order])
        return rows

    return advance


def _bngsim(species: dict[str, int], steps: list[Step], rules: list[Rule]) -> Advance:
    """From a BioNetGen network, in which it takes mass action natively and any other law as a function."""
    import bngsim

    if rules:
        raise Unsupported("no events on the state")
    number = {name: str(index) for index, name in enumerate(species, 1)}
    parameters, functions, reactions, read = [], [], [], set()
    for index, step in enumerate(steps, 1):
        if law := step.mass_action():
            parameters.append(f"k{index} {law[0]!r}")
            sides = step.sides()
        else:
            read |= names_in(step.propensity)
            # It multiplies a function by the reactants, so they are divided out of it.
            lost = Counter({name: -amount for name, amount in step.change.items() if amount < 0})
            if max(lost.values(), default=0) > 1:
                raise Unsupported("no law but mass action that takes two of a species")
            divisors = "".join(f" / max({name}, 1)" for name in lost)
            functions.append(f"k{index}() {_arithmetic(step.propensity, '({} ^ {})')}{divisors}")
            sides = lost, +Counter(step.change)
        left, right = (",".join(map(number.__getitem__, side.elements())) or "0" for side in sides)
        reactions.append(f"{left} {right} k{index}")
    blocks = {
        "parameters": parameters,
        "functions": functions,
        "species": [f"{name}() {count}" for name, count in species.items()],
        "reactions": reactions,
        "groups": [f"{name} {number[name]}" for name in sorted(read)],
    }
    with tempfile.TemporaryDirectory() as folder:
        with open(path := Path(folder, "model.net"), "w") as file:
            for name, lines in blocks.items():
                numbered = (f"{index} {line}" for index, line in enumerate(lines, 1))
                print(f"begin {name}", *numbered, f"end {name}", sep="\n", file=file)
        model = bngsim.Model.from_net(str(path))
    simulator = bngsim.Simulator(model, method="ssa")

    def advance(start: np.ndarray | None, duration: float, seeds: list[int]) -> Any:
        rows = []
        for path, seed in enumerate(seeds):
            model.reset()
            if start is not None:
                model.set_state(start[path].astype(float))
            simulator.run(t_span=(0, duration), n_points=2, seed=seed, start="live")
            rows.append(np.array(model.get_state()))
        return rows

    return advance


@cache
def _wrapped(compiler: str) -> tempfile.TemporaryDirectory[str]:
    """A folder, kept until Python exits, whose g++ is the wrapper."""
    folder = tempfile.TemporaryDirectory()
    wrapper = Path(folder.name, "g++")
    wrapper.write_text(_WRAPPER.format(compiler=compiler, folder=folder.name))
    wrapper.chmod(0o755)
    return folder


def _gillespy2(species: dict[str, int], steps: list[Step], rules: list[Rule]) -> Advance:
    """Its C++ direct method, all paths in one call, and compiled with -O3, which it does not do as shipped."""
    import gillespy2

    compiler = shutil.which("g++")
    if compiler is None:
        raise Unsupported("g++ is not installed")
    model = gillespy2.Model(name="model")
    model.add_species([gillespy2.Species(name, count, mode="discrete") for name, count in species.items()])
    for index, step in enumerate(steps):
        if law := step.mass_action():
            model.add_parameter(gillespy2.Parameter(f"k{index}", repr(law[0])))
        # Its own mass action stops at the second order.
        simple = law and law[1].total() <= 2
        given = (
            {"rate": f"k{index}"}
            if simple
            else {"propensity_function": _arithmetic(step.propensity, "pow({}, {})")}
        )
        model.add_reaction(gillespy2.Reaction(f"r{index}", *map(dict, step.sides()), **given))
    search = [_wrapped(compiler).name, str(Path(sys.executable).parent), os.environ["PATH"]]  # for scons too
    with mock.patch.dict(os.environ, PATH=os.pathsep.join(search)):
        solver = gillespy2.SSACSolver(model=model)

    def advance(start: np.ndarray | None, duration: float, seeds: list[int]) -> Any:
        solver.model.timespan(np.array([0.0, duration]))
        paths = solver.run(number_of_trajectories=len(seeds), seed=seeds[0])
        return [[path[name][-1] for name in species] for path in paths]

    return advance


PEERS: dict[str, Adapter] = {
    "rebop dense": partial(_rebop, sparse=False),
    "rebop sparse": partial(_rebop, sparse=True),
    "libRoadRunner": _roadrunner,
    "bngsim": _bngsim,
    "GillesPy2": _gillespy2,
}
QUICK_TO_BUILD = ("rebop dense", "rebop sparse", "libRoadRunner", "bngsim")  # GillesPy2 compiles for seconds


@dataclass(frozen=True)
class _Segment:
    """From `start`, once `assignments` have changed the counts, a peer with its own parameter values runs."""

    start: float
    assignments: dict[str, Expression]
    advance: Advance


def _moment(rule: Rule, parameters: Mapping[str, float]) -> float:
    match substitute(rule.trigger, parameters):
        case Call(function="ge" | "gt", arguments=(Symbol("time"), Number(moment))) if moment > 0:
            return moment
    raise Unsupported("a timed event must have the form time >= constant")


def build_peer(name: str, model: vs.Model) -> Run:
    """The peer as `run(end, paths, seed)`, giving final counts by species. Raises `Unsupported`."""
    if name == "GillesPy2" and model.rules:
        raise Unsupported("no events in its C++ direct method")
    # Plain names, since each peer reserves some of its own.
    plain = {species: f"x{index}_" for index, species in enumerate(model.species)}
    model = model.rename({old: f"{old}_p" for old in [*model.parameters, *model.observables]} | plain)
    values = dict(model.parameters)
    timed = [rule for rule in model.rules if "time" in names_in(rule.trigger)]
    watching = [rule for rule in model.rules if rule not in timed]
    assigned = {target for rule in model.rules for target, _ in rule.assignments}
    steps = steps_of(model, values, assigned)
    if timed and (watching or "time" in names_in(*(step.propensity for step in steps))):
        raise Unsupported("no timed events beside other events or time-dependent rates")
    if watching and assigned & values.keys():
        raise Unsupported("no events on the state that assign to parameters")
    watching = [
        replace(
            rule,
            trigger=substitute(rule.trigger, values),
            assignments=tuple((target, substitute(value, values)) for target, value in rule.assignments),
        )
        for rule in watching
    ]
    involved = {species for step in steps for side in step.sides() for species in side}
    start = {species: count for species, count in model.species.items() if watching or species in involved}
    segments = [_Segment(0.0, {}, PEERS[name](start, steps, watching))]
    for rule in sorted(timed, key=lambda rule: (_moment(rule, model.parameters), -rule.priority)):
        moment = _moment(rule, model.parameters)
        new = {target: substitute(value, values | {"time": moment}) for target, value in rule.assignments}
        for target in new.keys() & values.keys():
            if not isinstance(value := new.pop(target), Number):
                raise Unsupported("no events that set a parameter from the state")
            values[target] = value.value
        segments.append(_Segment(moment, new, PEERS[name](start, steps_of(model, values, assigned), [])))

    def run(end: float, paths: int, seed: int) -> Counts:
        rng = np.random.default_rng(seed)
        counts = {species: np.full(paths, count) for species, count in model.species.items()}
        reached = [segment for segment in segments if segment.start <= end]
        for segment, stop in zip(reached, [*(later.start for later in reached[1:]), end], strict=True):
            changed = {target: evaluate(value, counts) for target, value in segment.assignments.items()}
            counts |= {target: np.full(paths, np.rint(value), dtype=int) for target, value in changed.items()}
            if stop > segment.start:
                before = np.array([counts[species] for species in start]).T if segment.start else None
                seeds = rng.integers(1, 2**31 - 1, paths).tolist()  # some peers read 0 as "the clock"
                after = np.rint(segment.advance(before, stop - segment.start, seeds)).astype(int)
                counts |= dict(zip(start, after.T, strict=True))
        return {species: counts[alias] for species, alias in plain.items()}

    return run


def build_peers(model: vs.Model, names: Iterable[str] = PEERS) -> tuple[dict[str, Run], dict[str, str]]:
    """The peers that can run the model, and for each of the others the reason why not."""
    runs, reasons = {}, {}
    for name in names:
        try:
            runs[name] = build_peer(name, model)
        except Unsupported as reason:
            reasons[name] = str(reason)
        except ImportError:
            reasons[name] = "not installed: pip install 'vecssa[bench]'"
    return runs, reasons


def fastest_peer(
    model: vs.Model, end: float, seconds: float = 0.1, names: Sequence[str] = QUICK_TO_BUILD
) -> tuple[str, float]:
    """The fastest peer's name and its seconds per path, from three interleaved runs of about `seconds` each.

    Pass ``names=PEERS`` to try GillesPy2 too.
    """
    runs, reasons = build_peers(model, names)
    if not runs:
        raise Unsupported("; ".join(f"{name}: {reason}" for name, reason in reasons.items()))
    paths = {name: paths_within(lambda n, run=run: run(end, n, 0), seconds) for name, run in runs.items()}
    seeds = {name: iter(range(3)) for name in runs}  # every peer meets fresh paths in each round
    timings = interleave(
        {name: lambda name=name: runs[name](end, paths[name], next(seeds[name])) for name in runs}
    )
    costs = {name: timings.seconds(name) / paths[name] for name in runs}
    return min(costs.items(), key=lambda item: item[1])
