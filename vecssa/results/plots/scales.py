"""Which species can share an axis without one flattening or hiding another."""

from __future__ import annotations

import numpy as np
import xarray as xr

_FLATTENED = 5  # a species that moves this many times less than its axis spans looks flat
_LOOKED_AT = slice(100)  # paths


def oscillates(values: xr.DataArray) -> bool:
    """Whether paths swing over most of their range again and again, out of step with one another."""
    paths = values.transpose("path", "time").values[_LOOKED_AT]
    low, high = np.quantile(paths, [0.02, 0.98])
    height = (paths - low) / ((high - low) or 1.0)
    side = (height > 0.7).astype(int) - (height < 0.2)
    latest = np.maximum.accumulate(np.where(side != 0, np.arange(side.shape[1]), 0), axis=1)
    swings = np.count_nonzero(np.diff(np.take_along_axis(side, latest, 1)), axis=1).mean()
    # Noise swings too, but in jumps from one output time to the next.
    smooth = np.abs(np.diff(height)).mean() < 0.15
    apart = np.ptp(np.quantile(height, [0.05, 0.95], axis=0), axis=0).mean() > 0.3
    return bool(swings >= 5 and smooth and apart)


def by_scale(result: xr.Dataset, names: list[str]) -> list[list[str]]:
    """The species in groups, in their order. One that never moves joins any group whose axis holds it."""
    ends = {
        name: np.quantile(np.nan_to_num(result[name].isel(path=_LOOKED_AT)), [0.01, 0.99]) for name in names
    }
    groups: list[list[str]] = []
    for name in sorted(names, key=lambda name: -np.ptp(ends[name])):
        for group in groups:
            moves = np.ptp(ends[name]) or np.ptp(ends[group[0]])
            if np.ptp([ends[each] for each in (*group, name)]) <= _FLATTENED * moves or not moves:
                group.append(name)
                break
        else:
            groups.append([name])
    return sorted(
        (sorted(group, key=names.index) for group in groups), key=lambda group: names.index(group[0])
    )
