"""Array code timed beside the plain loop of the same algorithm."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from time import perf_counter

import numpy as np
import xarray as xr

from vecssa.errors import ModelError, positive_number, shorten, warns_once, whole_number
from vecssa.execution.process_settings import one_blas_thread
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Purpose, Seed, split_evenly, stream
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.observe.span import Span
from vecssa.loops.methods import Loop, counting_network, loop_of
from vecssa.loops.network import Randomness
from vecssa.methods.base import Method, PoissonLeap
from vecssa.methods.direct import Direct
from vecssa.methods.r_leap import RLeap
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.verbs.arguments import read_choice
from vecssa.verbs.call import VerbCall, check_reduced
from vecssa.verbs.overrides import Overrides

STYLES = ["array", "loop"]
_REPEATS, _BRIEF = 3, 0.2  # a run of under so many seconds is repeated, and its quickest time is kept
_LONG_NAMES = {"seconds": "time taken", "events": "reactions fired", "timed_paths": "paths that were timed"}

Blocks = Callable[
    [int], Iterator[tuple[int, float]]
]  # makes so many paths, giving each block's paths and events


@warns_once
def study(
    model: Model | SpatialModel,
    time: float,
    *,
    methods: Method | str | Sequence[Method | str] = Direct(),
    paths: int | Sequence[int] = (1, 10, 100, 1000),
    loop_seconds: float = 1.0,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
) -> xr.Dataset:
    """Time each method on whole arrays of paths, beside the plain loop that makes one path at a time.

    Both run on one thread, and neither time includes setting up the model. The loop is scalar Python for `Direct`,
    `NextReaction`, `TauLeap`, `AdaptiveTauLeap` and `RLeap` on well-mixed networks of reactions alone. For any
    other method or model, it is the array code run on one path at a time.

    Parameters
    ----------
    model : Model or SpatialModel
    time : float
        How long each path runs.
    methods : Method, or a list of them
    paths : int, or a list of them
        The sizes of ensemble to try.
    loop_seconds : float
        A loop stops after the path on which it has taken this long, and its time and events are projected.
    parameters, initial, seed
        As for `simulate`, but with no sweep.

    Returns
    -------
    xarray.Dataset
        `seconds`, `events` and `timed_paths` over ``(method, style, paths)``, with `style` ``"array"`` or
        ``"loop"``. `events` counts the reactions fired on all the paths, also within leaps, or the steps of a
        method whose channels flow. `scalar` over ``method`` says whether its loop was scalar Python.

    Examples
    --------
    >>> import vecssa as vs
    >>> timed = vs.study(vs.examples.michaelis_menten(), 5, methods=[vs.Direct(), vs.TauLeap(1)], paths=[1, 20])
    >>> timed["seconds"].dims
    ('method', 'style', 'paths')
    """
    end, loop_seconds = positive_number(time, "time"), positive_number(loop_seconds, "loop_seconds")
    call = VerbCall.read(
        "study", model, end, 0, None, parameters, initial, seed, Runner(1, None, False, None)
    )
    chosen: list[Method] = [
        read_choice(each, Method, "Each method", "vs.Direct()") for each in _listed(methods, "methods")
    ]
    sizes = sorted({whole_number(size, "paths", 1) for size in _listed(paths, "paths")})
    chosen, ensemble = list(dict.fromkeys(chosen)), call.ensemble(())
    if ensemble.sweep or ensemble.own_paths:
        raise ModelError("study cannot sweep, or give paths values of their own. Give one number for each.")
    check_reduced(chosen, ensemble, ())
    for method in chosen:
        method.check(ensemble.network)

    scalar = counting_network(ensemble)
    loops = [loop_of(scalar, method) if scalar else None for method in chosen]
    found = np.empty((len(_LONG_NAMES), len(chosen), len(STYLES), len(sizes)))
    with one_blas_thread:
        for row, (method, loop) in enumerate(zip(chosen, loops, strict=True)):
            arrays = partial(_array_blocks, ensemble, method, call.seed, ensemble.network.block_width)
            singly = (
                partial(_scalar_paths, loop, end, call.seed)
                if loop
                else partial(_array_blocks, ensemble, method, call.seed, 1)
            )
            for column, size in enumerate(sizes):
                # Arrays go first, as only they check the propensities.
                found[:, row, 0, column] = _timed(arrays, size, np.inf)
                found[:, row, 1, column] = _timed(singly, size, loop_seconds)
    dims = "method", "style", "paths"
    variables = {
        name: xr.Variable(
            dims, values if name == "seconds" else np.rint(values).astype(np.int64), {"long_name": text}
        )
        for (name, text), values in zip(_LONG_NAMES.items(), found, strict=True)
    }
    variables["scalar"] = xr.Variable(
        "method", [bool(loop) for loop in loops], {"long_name": "whether the loop is scalar Python"}
    )
    coords = {"method": list(map(repr, chosen)), "style": STYLES, "paths": sizes}
    return xr.Dataset(variables, coords, call.attrs(ensemble, end_time=end))


def _listed(given: object, what: str) -> list[object]:
    items = [*given] if isinstance(given, list | tuple | range) or np.ndim(given) else [given]  # type: ignore
    if not items:
        raise ModelError(f"{what} must hold at least one, not {shorten(given)}.")
    return items


def _timed(blocks: Blocks, paths: int, most_seconds: float) -> tuple[float, float, int]:
    """The seconds and events of `paths`, projected from as many as `most_seconds` allow, and how many that is."""
    tries = []
    for _ in range(_REPEATS):
        done, events, began = 0, 0.0, perf_counter()
        for count, fired in blocks(paths):
            done, events = done + count, events + fired
            if (seconds := perf_counter() - began) > most_seconds:
                break
        tries.append((seconds * paths / done, events * paths / done, done))
        if seconds > min(_BRIEF, most_seconds):
            break
    return min(tries)


class _Firings(Observer):
    total = 0.0

    def observe(self, span: Span) -> None:
        self.total += span.channel_sums(span.columns[:0], span.start[:0])[0][0].sum()


def _array_blocks(
    ensemble: Ensemble, method: Method, seed: int, width: int, paths: int
) -> Iterator[tuple[int, float]]:
    rng, leaps = stream(seed, Purpose.PATHS, width), isinstance(method, PoissonLeap | RLeap)
    for first, count in split_evenly(0, paths, width):
        state, firings = ensemble.start(np.arange(first, first + count)), _Firings()
        steps = method.run(ensemble.network, state, [firings] * leaps, rng).steps
        yield count, firings.total if leaps else float(steps.sum())


def _scalar_paths(loop: Loop, end: float, seed: int, paths: int) -> Iterator[tuple[int, float]]:
    randomness = Randomness(seed)
    return ((1, loop(end, randomness)[-1]) for _ in range(paths))
