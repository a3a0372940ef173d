"""Sample paths."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed, resolve_seed
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.labels import provenance
from vecssa.verbs.arguments import read_choice, read_times
from vecssa.verbs.lazy import Chunks, check_lazy, lazy_dataset
from vecssa.verbs.overrides import Overrides, build_ensemble
from vecssa.verbs.paths import PathJob, collect, output_formulas, read_outputs, read_paths


def simulate(
    model: Model | SpatialModel,
    times: ArrayLike,
    *,
    paths: int | None = None,
    method: Method | str | None = Direct(),
    species: str | Iterable[str] | None = None,
    every_event: bool = False,
    chunks: Chunks = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Any = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Sample paths of a model.

    Parameters
    ----------
    model : Model or SpatialModel
    times : float or array
        When to report the state, in increasing order. Paths start at time 0, and the state at a time includes
        every event up to and including it. With one seed and one last time, more times change no path.
    paths : int
        How many paths: one by default, or as many as were given values of their own.
    method : Method
        `Direct()` is exact. The leaping methods are approximate, and faster when counts are large.
    species : str or list of str, optional
        The species and observables to keep. The default is all.
    every_event : bool
        Record each event up to the last of `times`, over ``(path, event)``, with `time` as a variable. Entry 0
        is the start. Past a path's last event, `time` is NaN and the counts stay as they are.
    chunks : int, "auto" or dict, optional
        Return at once, with the same numbers as Dask arrays that are computed when used or written. A number is
        the paths in a chunk, and a dict may give ``"path"`` and ``"time"``.
    parameters, initial : dict, optional
        Override the model for this call. A number is a value. A list is a sweep and adds a dimension of that
        name (``initial_X`` for a species X); several give their grid. A `DataArray` broadcasts by its own
        dimensions, so one over ``path`` gives each path its own value.
    seed : int, optional
        Fixes the result, whatever `workers` or `executor`. The seed used is kept in ``attrs["seed"]``.
    workers : int
        The number of local processes, or -1 for one on each core.
    executor : optional
        A `dask.distributed.Client` or a `concurrent.futures.Executor` to run the blocks on.
    progress : bool, optional
        By default a bar appears after two seconds, in terminals and notebooks. True shows it at once and
        anywhere, and False never.
    max_seconds : float, optional
        Stop after this long, as Ctrl-C does, and return the finished paths with a warning.

    Returns
    -------
    xarray.Dataset
        A variable over ``(path, time)`` for each species and observable, and `steps` over ``path``. Leaping
        methods add `trimmed`, the number of leaps that were cut down to keep counts from going negative.

    Examples
    --------
    >>> import vecssa as vs
    >>> paths = vs.simulate(vs.examples.michaelis_menten(), [10, 50], paths=100, seed=1)
    >>> paths["P"].dims
    ('path', 'time')
    """
    if chunks is not None:
        check_lazy(every_event, workers, executor, max_seconds)
    runner = Runner(workers, executor, progress, max_seconds)
    grid = read_times(times)
    chosen: Method = read_choice(Direct() if method is None else method, Method, "method", "vs.Direct()")
    own_names = ["path", "time", "steps"] + ["trimmed"] * (not chosen.exact) + ["event"] * bool(every_event)
    kept = read_outputs(model, species, own_names)
    taken = [*own_names, *read_outputs(model, None, ())]
    ensemble = build_ensemble(model, grid.max(), parameters, initial, taken)
    chosen.check(ensemble.network)
    job = PathJob(
        ensemble,
        output_formulas(ensemble, kept),
        None if every_event else grid,
        read_paths(paths, ensemble),
        (chosen,),
        None,
        resolve_seed(seed),
    )
    attrs = provenance("simulate", ensemble, job.seed, method=repr(chosen), end_time=float(grid.max()))
    return collect(job, runner, attrs) if chunks is None else lazy_dataset(job, chunks, attrs)
