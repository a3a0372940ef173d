"""Pairs of paths that share noise."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from itertools import pairwise

import xarray as xr
from numpy.typing import ArrayLike

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import default_coupling
from vecssa.errors import ModelError, warns_once
from vecssa.estimators.multilevel import Multilevel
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
from vecssa.verbs.questions import read_ladder
from vecssa.verbs.starts import continuation


@warns_once
def couple(
    model: Model | SpatialModel,
    times: ArrayLike,
    *,
    coarse: Method | str | None = None,
    fine: Method | str = Direct(),
    method: Multilevel | Method | str | None = None,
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
    method : Multilevel, optional
        In their place, a whole ladder. Each level gets `paths` pairs, with noise of its own.
    coupling : Coupling, optional
        How they share noise. The default is `SplitPropensity()` wherever it can join them.

    The other parameters are those of `simulate`.

    Returns
    -------
    xarray.Dataset
        As from `simulate`, with a leading dimension ``level`` labelled ``"coarse"`` and ``"fine"``. For a
        ladder, ``level`` counts from 0 and has the coordinate ``step``, and ``side`` has those labels. The base
        level has no coarse side: there ``paired`` is false, counts are -1 and statistics are NaN.

    Examples
    --------
    >>> import vecssa as vs
    >>> pairs = vs.couple(vs.examples.michaelis_menten(), 50, coarse=vs.TauLeap(1), paths=100, seed=1)
    >>> pairs["P"].dims
    ('level', 'path')
    >>> ladder = vs.Multilevel([vs.TauLeap(5), vs.TauLeap(1), vs.Direct()])
    >>> vs.couple(vs.examples.michaelis_menten(), [0, 50], method=ladder, paths=100, seed=1)["P"].dims
    ('level', 'side', 'path', 'time')
    """
    runner = Runner(workers, executor, progress, max_seconds)
    call = VerbCall.read("couple", model, times, start, until, parameters, initial, seed, runner, paths)
    if (coarse is None) == (method is None) or (method is not None and fine != Direct()):
        raise ModelError(
            "Give either coarse= and fine= for one pair, as in coarse=vs.TauLeap(0.1), or method= for a whole "
            "ladder, as in method=vs.Multilevel([vs.TauLeap(0.1), vs.Direct()])."
        )
    chosen: Coupling | None = None
    if coupling is not None:
        chosen = read_choice(coupling, Coupling, "coupling", "vs.SplitPropensity()")
    if method is None:
        methods: list[Method] = [
            read_choice(coarse, Method, "coarse", "vs.TauLeap(0.1)"),
            read_choice(fine, Method, "fine", "vs.Direct()"),
        ]
        own = ["level"]
    else:
        ladder = read_ladder(method)
        methods, chosen = list(ladder.levels), chosen or ladder.coupling
        own = ["level", "side", "paired", "step", "level_method"]
    own += ["trimmed"] * (not all(each.exact for each in methods))
    recording = Recording.read(call, species, statistics, own)
    ensemble = call.ensemble(recording.own_names, recording.everything)
    check_reduced(methods, ensemble, recording.everything)
    chosen = chosen or default_coupling(methods, ensemble.network)
    levels: list[Sequence[Method]] = list(pairwise(methods))
    for first, second in levels:
        chosen.check(first, second, ensemble.network)
    if method is None:
        named = {"method": repr(methods), "coarse": repr(methods[0]), "fine": repr(methods[1])}
    else:
        methods[0].check(ensemble.network)
        levels, named = [methods[:1], *levels], {"method": Multilevel(methods, chosen).text()}
    attrs = call.attrs(
        ensemble, **named, coupling=repr(chosen), continuation=continuation(ensemble, call.values)
    )
    return collect(recording.job(ensemble, paths, levels, chosen), runner, attrs)
