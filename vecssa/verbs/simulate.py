"""Sample paths."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor

import xarray as xr
from numpy.typing import ArrayLike

from vecssa.errors import ModelError, flag, warns_once
from vecssa.estimators.statistics import StatisticLike
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.verbs.arguments import read_choice
from vecssa.verbs.call import VerbCall, check_given, check_reduced
from vecssa.verbs.collecting import collect
from vecssa.verbs.lazy import Chunks, check_lazy, lazy_dataset
from vecssa.verbs.overrides import Overrides
from vecssa.verbs.paths import GIVEN, Recording
from vecssa.verbs.starts import continuation


@warns_once
def simulate(
    model: Model | SpatialModel,
    times: ArrayLike,
    *,
    paths: int | None = None,
    method: Method | str | None = Direct(),
    species: str | Iterable[str] | None = None,
    statistics: Mapping[str, StatisticLike] | Sequence[StatisticLike] | None = None,
    every_event: bool = False,
    chunks: Chunks = None,
    start: float | xr.Dataset = 0,
    until: str | None = None,
    given: StatisticLike | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Sample paths of a model.

    Parameters
    ----------
    model : Model or SpatialModel
    times : float or array
        When to report the state, in increasing order. The state at a time includes every event up to and including
        it. With one seed and one last time, more times change no path. ``np.inf`` is when the path stops.
    paths : int
        How many paths: one by default, or as many as were given values of their own.
    method : Method
        `Direct()` is exact. The leaping methods are approximate, and faster when counts are large.
    species : str or list of str, optional
        The species and observables to keep. The default is all.
    statistics : dict or list, optional
        Add a variable for each of these statistics of one path, such as ``{"peak": vs.Maximum("I")}``.
    every_event : bool
        Record each event up to the last of `times`, over ``(path, event)``, with `time` as a variable. Entry 0
        is the start. Past a path's last event, `time` is NaN and the counts stay as they are.
    chunks : int, "auto" or dict, optional
        Return at once, with the same numbers as Dask arrays that are computed when used or written. A number is
        the paths in a chunk, and a dict may give ``"path"`` and ``"time"``.
    start : float or xarray.Dataset
        The model's time when paths begin, which may be negative. Given a result of `simulate`, each of its paths
        goes on from its last time, with its parameters and its `until` unless this call gives others.
    until : str, optional
        A path stops when this condition first holds. It keeps its state, and costs no more work.
    given : str or statistic, optional
        Keep only paths on which this holds at the last time, and make others in their place.
    parameters, initial : dict, optional
        Override the model for this call. A number is a value. A list is a sweep and adds a dimension of that
        name (``initial_X`` for a species X); several give their grid. A `DataArray` broadcasts by its own
        dimensions, so one over ``path`` gives each path its own value. From a frozen `scipy.stats` distribution
        each path draws one, which the result gives as a coordinate over ``path``.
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
        `until` adds `stopped_at`, which is NaN where a path did not stop, and `given` adds `probability_given`.

    Examples
    --------
    >>> import vecssa as vs
    >>> paths = vs.simulate(vs.examples.michaelis_menten(), [10, 50], paths=100, seed=1)
    >>> paths["P"].dims
    ('path', 'time')
    """
    every_event = flag(every_event, "every_event")
    if chunks is not None:
        check_lazy(every_event, workers, executor, max_seconds)
    runner = Runner(workers, executor, progress, max_seconds)
    call = VerbCall.read("simulate", model, times, start, until, parameters, initial, seed, runner, paths)
    chosen: Method = read_choice(Direct() if method is None else method, Method, "method", "vs.Direct()")
    own_names = ["trimmed"] * (not chosen.exact) + ["event"] * every_event
    recording = Recording.read(call, species, statistics, own_names, given)
    ensemble = call.ensemble(recording.own_names, recording.everything)
    check_reduced([chosen], ensemble, recording.everything)
    chosen.check(ensemble.network)
    job = recording.job(ensemble, paths, [[chosen]], None, every_event)
    attrs = call.attrs(
        ensemble,
        method=repr(chosen),
        end_time=float(call.times.max()),
        continuation=continuation(ensemble, call.values),
    )
    if given is not None:
        if chunks is not None or ensemble.own_paths:
            raise ModelError(
                "given= makes paths until it has enough, so it cannot be used with chunks=, or where paths have "
                "values or starts of their own. Put the condition in statistics=, and select with .where()."
            )
        check_given(given, ensemble)
        attrs["given"] = job.variables[GIVEN].long_name
    return collect(job, runner, attrs) if chunks is None else lazy_dataset(job, chunks, attrs)
