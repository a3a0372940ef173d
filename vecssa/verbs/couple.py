"""Pairs of paths that share noise."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import xarray as xr
from numpy.typing import ArrayLike

from vecssa.couplings.base import Coupling
from vecssa.couplings.builtin import default_coupling
from vecssa.execution.runner import Runner
from vecssa.execution.seeds import Seed, resolve_seed
from vecssa.methods.base import Method
from vecssa.methods.direct import Direct
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.labels import provenance
from vecssa.verbs.arguments import read_choice, read_times
from vecssa.verbs.overrides import Overrides, build_ensemble
from vecssa.verbs.paths import PathJob, collect, output_formulas, read_outputs, read_paths


def couple(
    model: Model | SpatialModel,
    times: ArrayLike,
    *,
    coarse: Method | str,
    fine: Method | str = Direct(),
    coupling: Coupling | str | None = None,
    paths: int | None = None,
    species: str | Iterable[str] | None = None,
    parameters: Overrides = None,
    initial: Overrides = None,
    seed: Seed = None,
    workers: int = 1,
    executor: Any = None,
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
    """
    runner = Runner(workers, executor, progress, max_seconds)
    grid = read_times(times)
    first: Method = read_choice(coarse, Method, "coarse", "vs.TauLeap(0.1)")
    second: Method = read_choice(fine, Method, "fine", "vs.Direct()")
    own_names = ["path", "time", "steps", "level"] + ["trimmed"] * (not (first.exact and second.exact))
    kept = read_outputs(model, species, own_names)
    taken = [*own_names, *read_outputs(model, None, ())]
    ensemble = build_ensemble(model, grid.max(), parameters, initial, taken)
    if coupling is None:
        coupling = default_coupling([first, second], ensemble.network)
    chosen: Coupling = read_choice(coupling, Coupling, "coupling", "vs.SplitPropensity()")
    chosen.check(first, second, ensemble.network)
    count = read_paths(paths, ensemble)
    job = PathJob(
        ensemble, output_formulas(ensemble, kept), grid, count, (first, second), chosen, resolve_seed(seed)
    )
    method = f"[{first!r}, {second!r}]"
    attrs = provenance(
        "couple",
        ensemble,
        job.seed,
        method=method,
        coarse=repr(first),
        fine=repr(second),
        coupling=repr(chosen),
    )
    return collect(job, runner, attrs)
