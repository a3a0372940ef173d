"""The attributes that every result carries."""

from __future__ import annotations

from typing import Any

from vecssa._version import __version__
from vecssa.execution.seeds import storable_seed
from vecssa.kernels.arrays import Floats
from vecssa.kernels.ensemble import Ensemble
from vecssa.model.model import Model

FORMAT_VERSION = 1  # of stored results; raise it, with a migration, when their layout changes


def provenance(verb: str, ensemble: Ensemble, seed: int, **more: Any) -> dict[str, Any]:
    """Enough to repeat the call, in types that netCDF and Zarr both keep."""
    model, network = ensemble.model, ensemble.network
    start = {**network.constants, **dict(zip(network.names, ensemble.base.tolist(), strict=True))}
    swept = {network.names[row] for row in ensemble.varied}

    def overridden(defaults: Any) -> str:
        changed = [name for name, value in defaults.items() if name not in swept and start[name] != value]
        return ", ".join(f"{name}={start[name]!r}" for name in changed)

    overrides = {"parameters": overridden(model.parameters), "initial": overridden(model.species)}
    return {
        "verb": verb,
        "model": model.name or "unnamed",
        "seed": storable_seed(seed),
        **{key: text for key, text in overrides.items() if text},
        **more,
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }


def described(model: Model, name: str, long_name: str | None = None) -> dict[str, str]:
    """`long_name`, and `units` where the model gives some for `name`."""
    return {"long_name": long_name or name} | ({"units": model.units[name]} if name in model.units else {})


def shared_coords(ensemble: Ensemble, times: Floats | None) -> dict[str, Any]:
    """The sweep's labels, and `time`, which is a scalar coordinate if one number was asked for."""
    model = ensemble.model
    coords: dict[str, Any] = {
        name: (*labels, described(model, name)) for name, labels in ensemble.coords.items()
    }
    if times is not None:
        coords["time"] = ("time",) * times.ndim, times, described(model, "time")
    return coords
