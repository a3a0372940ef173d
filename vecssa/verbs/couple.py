"""Pairs of paths that share noise."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor

import xarray as xr
from numpy.typing import ArrayLike

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import default_coupling
from vecssa.errors import warns_once
from vecssa.estimators.statistics import StatisticLike
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.verbs.arguments import read_choice
from vecssa.verbs.call import VerbCall, check_reduced
from vecssa.verbs.collecting import collect
from vecssa.verbs.overrides import Overrides
from vecssa.verbs.paths import Recording
from vecssa.verbs.starts import continuation


@warns_once
def couple(
    model: Model | SpatialModel,
    times: ArrayLike,
    *,
    coarse: Method | str,
    fine: Method | str = Direct(),
    coupling: Coupling | str | None = None,
    paths: int | None = None,
    species: str | Iterable[str] | None = None,
    statistics: Mapping[str, StatisticLike] | Sequence[StatisticLike] | None = None,
    start: float | xr.Dataset = 0,
    until: str | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Executor | None = None,
    progress: bool | None = None,
    max_seconds: float | None = None,
) -> xr.Dataset:
    """Sample pairs of paths that share noise. Each side has exactly the law of its method run alone.

    Parameters
    ----------
    coarse, fine : Method
        The two sides' methods.
    coupling : Coupling, optional
        How they share noise. The default is `SplitPropensity()` wherever it can join them.

    The other parameters are those of `simulate`.

    Returns
    -------
    xarray.Dataset
        As from `simulate`, with a leading dimension ``level`` labelled ``"coarse"`` and ``"fine"``.

    Examples
    --------
    >>> import vecssa as vs
    >>> pairs = vs.couple(vs.examples.michaelis_menten(), 50, coarse=vs.TauLeap(1), paths=100, seed=1)
    >>> pairs["P"].dims
    ('level', 'path')
    """
    runner = Runner(workers, executor, progress, max_seconds)
    call = VerbCall.read("couple", model, times, start, until, parameters, initial, seed, runner)
    first: Method = read_choice(coarse, Method, "coarse", "vs.TauLeap(0.1)")
    second: Method = read_choice(fine, Method, "fine", "vs.Direct()")
    recording = Recording.read(
        call, species, statistics, ["level"] + ["trimmed"] * (not (first.exact and second.exact))
    )
    ensemble = call.ensemble(recording.own_names, recording.everything)
    check_reduced([first, second], ensemble, recording.everything)
    if coupling is None:
        coupling = default_coupling([first, second], ensemble.network)
    chosen: Coupling = read_choice(coupling, Coupling, "coupling", "vs.SplitPropensity()")
    chosen.check(first, second, ensemble.network)
    attrs = call.attrs(
        ensemble,
        method=f"[{first!r}, {second!r}]",
        coarse=repr(first),
        fine=repr(second),
        coupling=repr(chosen),
        continuation=continuation(ensemble, call.values),
    )
    return collect(recording.job(ensemble, paths, [first, second], chosen), runner, attrs)
