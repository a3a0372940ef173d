"""The attributes that every result carries."""

from __future__ import annotations

from collections.abc import Container, Sequence
from typing import Any

import numpy as np

from vecssa._version import __version__
from vecssa.execution.seeds import storable_seed
from vecssa.kernels.arrays import Floats
from vecssa.kernels.network.ensemble import Ensemble
from vecssa.methods.base import Method
from vecssa.model.model import Model
from vecssa.model.space import SpatialModel
from vecssa.results.reading import NODE

FORMAT_VERSION = 2  # of stored results; raise it, with a migration, when their layout changes


def provenance(verb: str, ensemble: Ensemble, seed: int, **more: Any) -> dict[str, Any]:
    """Enough to repeat the call, in types that netCDF and Zarr both keep."""
    model, network = ensemble.model, ensemble.network
    start: dict[str, object] = {**network.kinetics.constants, **ensemble.first_values}
    laws = {network.names[row].partition("[")[0]: draw.text for row, draw in ensemble.drawn.items()}
    swept = {network.names[row] for row in ensemble.varied}

    def overridden(defaults: Any) -> str:
        changed = [n for n, value in defaults.items() if n in start and n not in swept and start[n] != value]
        given = [f"{name}={start[name]!r}" for name in changed if name not in laws]
        return ", ".join(given + [f"{name}~{text}" for name, text in laws.items() if name in defaults])

    overrides = {"parameters": overridden(model.parameters), "initial": overridden(model.species)}
    if isinstance(model, SpatialModel):
        overrides["grid"] = repr(model.grid)
    return {
        "verb": verb,
        "model": model.name or "unnamed",
        "seed": storable_seed(seed),
        **{key: text for key, text in overrides.items() if text},
        **more,
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }


def described(model: Model | SpatialModel, name: str, long_name: str | None = None) -> dict[str, str]:
    """`long_name`, and `units` where the model gives some for `name`."""
    units = model.units.get(name)
    # xarray takes `units` such as "days since infection" for dates when it opens a file. It plots `unit` as well.
    return {"long_name": long_name or name} | (
        {"unit" if "since" in units else "units": units} if units else {}
    )


def level_coords(methods: Sequence[Method], taken: Container[str] = ()) -> dict[str, Any]:
    """Each level's number, method and step. A swept parameter that is called step keeps that name."""
    coords = {"level": np.arange(len(methods)), "level_method": ("level", list(map(repr, methods)))}
    step = "level", np.array([method.step for method in methods]), {"long_name": "step"}
    return coords | ({} if "step" in taken else {"step": step})


def space_coords(ensemble: Ensemble) -> dict[str, Any]:
    if labels := ensemble.network.topology.labels:
        return {"node": ("node", np.array(labels), {"long_name": NODE})}
    label = "voxel" if len(ensemble.space) == 1 else "voxel along {}"
    return {
        dim: (dim, np.arange(size), {"long_name": label.format(dim)}) for dim, size in ensemble.space.items()
    }


def shared_coords(ensemble: Ensemble, times: Floats | None) -> dict[str, Any]:
    """The sweep's labels, and `time`, which is a scalar coordinate if one number was asked for."""
    model = ensemble.model
    coords: dict[str, Any] = {
        name: (*labels, described(model, name)) for name, labels in ensemble.coords.items()
    }
    if times is not None:
        coords["time"] = ("time",) * times.ndim, times, described(model, "time")
    return coords
