"""A short report on any result."""

from __future__ import annotations

import html
import itertools
import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from vecssa.inference.proposal import effective_size
from vecssa.results.answers import NOTES
from vecssa.results.reading import (
    cost_per_event,
    inferred_names,
    is_statistic,
    joint_bins,
    label,
    moment,
    places,
    read_result,
    space_dims,
    species_of,
    weighted_quantiles,
)

_MOST_ROWS = 20
_MOST_LAZY_PATHS = 1000


class Report(str):
    """Text that shows itself without quotes, at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self)}</pre>"


def summary(result: xr.Dataset) -> str:
    """Report on a result of any verb, with as many digits as its error supports.

    Returns
    -------
    str
        It shows itself as the last line of a notebook cell. In a script, `print` it.

    Examples
    --------
    >>> import vecssa as vs
    >>> result = vs.estimate(vs.examples.michaelis_menten(), "P", 50, atol=0.1, seed=1)
    >>> "mean of P at time 50: 28" in vs.summary(result)
    True
    """
    verb, result = read_result(result)
    if verb == "likelihood":
        result = result[["log_likelihood", "half_width", "converged"]].rename(log_likelihood="estimate")
    attrs = result.attrs
    body = {"simulate": _paths, "couple": _paths, "distribution": _distribution, "infer": _posterior}
    body |= {"study": _study}
    head = [verb, *(f"{key} {attrs[key]}" for key in ("model", "seed") if key in attrs)]
    facts = [
        f"{key}: {attrs[key]}"
        for key in (
            "parameters",
            "initial",
            "observe",
            "time_origin",
            "start",
            "until",
            "given",
            "baseline",
            "method",
            "coupling",
            "reason",
        )
        if attrs.get(key)
    ]
    sections = [
        [", ".join(head), *facts],
        body.get(verb, _estimates)(result) + _notes(result),
        _levels(result),
        _doubts(result),
    ]
    return Report("\n\n".join("\n".join(lines) for lines in sections if lines))


def rounded(value: float, error: float) -> tuple[str, str]:
    """The error to two figures, and the value to the same place."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.10g}", f"{error:.2g}"
    error = float(f"{error:.2g}")
    decimals = 1 - math.floor(math.log10(error))
    size = max(abs(value), error)
    if (decimals > 0 and size < 1e-4) or size >= 1e12:
        figures = min(15, max(0, math.floor(math.log10(size)) + decimals))
        return f"{value:.{figures}e}", f"{error:.1e}"
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}", f"{error:,.{max(decimals, 0)}f}"


def _plus_minus(value: Any, error: Any) -> str:
    return " ± ".join(rounded(float(value), float(error)))


def _short(value: Any, figures: int = 3) -> str:
    return (
        f"{float(value):,.0f}" if 10 ** (figures - 1) <= abs(value) < 1e12 else f"{float(value):.{figures}g}"
    )


def _table(header: Sequence[str], rows: Iterable[Sequence[str]], count: int) -> list[str]:
    cells = [header, *itertools.islice(rows, _MOST_ROWS)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    lines = [
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip() for row in cells
    ]
    return lines + [f"... and {count - _MOST_ROWS:,} more"] * (count > _MOST_ROWS)


def _last_time(result: xr.Dataset) -> tuple[xr.Dataset, str]:
    result = result.isel({dim: -1 for dim in ("time", "event") if dim in result.dims})
    end = (
        result
        if "time" in result.coords
        else xr.Dataset({}, {"time": result.attrs.get("end_time", [])}, result.attrs)
    )
    return result, f" {moment(end)}".rstrip()


def _shares(values: xr.DataArray) -> str:
    low, high = (f"{100 * float(end):.3g}%" for end in (values.min(), values.max()))
    return low if low == high else f"{low} to {high}"


def _notes(result: xr.Dataset) -> list[str]:
    """What a reader must know in order to take the numbers for what they are."""
    last, when = _last_time(result[[name for name in NOTES if name in result and is_statistic(result[name])]])
    lines = []
    if "probability_given" in last:
        lines.append(f"The given condition holds on {_shares(last['probability_given'])} of paths.")
    if "stopped" in last and last["stopped"].min() < 1:
        lines.append(f"{_shares(last['stopped'])} of paths have stopped{when if 'at time' in when else ''}.")
    if "censored" in last and last["censored"].max() > 0:
        shares = last["censored"].where(last["censored"] > 0)
        lines.append(
            f"{_shares(shares)} of paths were censored: they had not made the passage{when}, and count as making "
            "it then. The true passage time is longer."
        )
    if "burn_in" in result and is_statistic(result["burn_in"]):
        lines.append(
            f"Each path was read over a window, after a burn-in of {_short(result['burn_in'].max())}."
        )
    return lines


def _paths(result: xr.Dataset) -> list[str]:
    if "paired" in result and "side" in result.dims:
        result = result.sel(side="fine", drop=True).swap_dims(level="level_method")
    last, when = _last_time(
        result if "path" in result.dims else result.drop_vars("path", errors="ignore").expand_dims("path")
    )
    total, names = last.sizes["path"], species_of(last)
    lines = [f"{total:,} {'path' if total == 1 else 'paths'}{when}"]
    if any(variable.chunks for variable in last.values()):
        last = last.isel(path=slice(_MOST_LAZY_PATHS))
        lines[0] += f", of which the first {_MOST_LAZY_PATHS:,} are used here" * (total > _MOST_LAZY_PATHS)
    last = last[
        [
            *names[:_MOST_ROWS],
            *(name for name in ("steps", "trimmed", "stopped_at") if name in last and name not in names),
        ]
    ].compute()
    if space := [dim for dim in last.dims if dim in space_dims(result)]:
        last = last.sum(space, keep_attrs=True)
        lines[0] += ", summed over space"
    count = last.sizes["path"]
    dims = [dim for dim in last.dims if dim != "path"]

    def rows() -> Iterable[Sequence[str]]:
        for name in names:
            for text, where in places(last, dims):
                values = last[name].isel(where, missing_dims="ignore").values.astype(float)
                spread = values.std(ddof=1) if count > 1 and np.isfinite(values).all() else math.nan
                mean = (
                    _plus_minus(values.mean(), spread / math.sqrt(count))
                    if count > 1
                    else _short(values[0], 6)
                )
                ends = (_short(end, 4) for end in np.quantile(values, [0.05, 0.95], method="nearest"))
                yield [
                    ", ".join(filter(None, [name, text])),
                    mean,
                    _short(spread) if count > 1 else "",
                    *ends,
                ]

    size = len(names) * math.prod(last.sizes[dim] for dim in dims)
    lines += _table(["", "mean ± s.e.", "s.d.", "5%", "95%"], rows(), size)
    if "stopped_at" in last and "stopped_at" not in names:
        times = last["stopped_at"].values
        mean = f", on average at time {_short(np.nanmean(times), 4)}" if np.isfinite(times).any() else ""
        lines.append(f"{100 * np.isfinite(times).mean():.3g}% of paths stopped{mean}")
    if "steps" in last and "steps" not in names:
        lines.append(f"{_short(last['steps'].values.mean())} steps a path")
    if "trimmed" in last and "trimmed" not in names and last["trimmed"].any():
        lines.append(f"{int(last['trimmed'].sum()):,} leaps were trimmed to keep counts non-negative")
    return lines


def _interval(result: xr.Dataset) -> str:
    if "states" in result.attrs:
        return "error bound"
    return f"{100 * result.attrs.get('confidence', 0.95):g}% interval"


def _estimates(result: xr.Dataset) -> list[str]:
    when = ""
    if "time" not in result.dims or result["estimate"].size > _MOST_ROWS:
        times = result.sizes.get("time", 1)
        result, when = _last_time(result)
        when += f" (the last of {times:,})" * (times > 1)
    value, error = result["estimate"], result["half_width"]
    base = result.get("baseline_estimate")
    if not value.ndim:
        lines = [f"{label(value)}{when}: {_plus_minus(value, error)} ({_interval(result)})"]
        return lines + ([] if base is None else [f"The baseline's own is about {_short(base, 4)}."])
    rows = (
        [
            text,
            _plus_minus(value.isel(at), error.isel(at)),
            *([] if base is None else [_short(base.isel(at), 4)]),
        ]
        for text, at in places(value, value.dims)
    )
    return _table(
        [label(value) + when, _interval(result), *["baseline"] * (base is not None)], rows, value.size
    )


def _joint(result: xr.Dataset, bins: Sequence[str]) -> list[str]:
    result, when = _last_time(result.expand_dims([dim for dim in bins if dim not in result.dims]))
    chance, names = result["probability"], [label(result[dim]) for dim in bins]
    lines = [
        f"{' and '.join(names)}{when}: {' by '.join(str(result.sizes[dim]) for dim in bins)} bins, each within "
        f"{float(result['half_width'].max()):.2g} ({_interval(result)})"
    ]

    def rows() -> Iterable[Sequence[str]]:
        for text, where in places(chance, [dim for dim in chance.dims if dim not in bins]):
            part = result.isel(where)
            top = part.isel(part["probability"].fillna(0).argmax(bins))  # type: ignore[arg-type]
            ends = (np.broadcast_to(top[f"{dim}_end"], 1)[0] for dim in bins)
            cell = [f"[{float(top[dim]):g}, {end:g})" for dim, end in zip(bins, ends, strict=True)]
            yield [
                text,
                *cell,
                _plus_minus(top["probability"], top["half_width"]),
                f"{float(part.get('outside', np.nan)):.2g}",
            ]

    header = ["", *(f"likeliest {name}" for name in names), "probability", "outside"]
    return lines + _table(header, rows(), chance.size // math.prod(result.sizes[dim] for dim in bins))


def _distribution(result: xr.Dataset) -> list[str]:
    if bins := joint_bins(result):
        return _joint(result, bins)
    result, when = _last_time(result if "bin" in result.dims else result.expand_dims("bin"))
    chance, error = result["probability"], result["half_width"]
    dims = [dim for dim in chance.dims if dim != "bin"]
    left, right = result["bin"].values, np.atleast_1d(result["bin_end"].values)
    lines = [
        f"{result.attrs.get('statistic', 'statistic')}{when}: {left.size:,} bins from {left[0]:g} to {right[-1]:g}, "
        f"each within {float(error.max()):.2g} ({_interval(result)})"
    ]
    shares: Any = result["quantile"].values if "quantiles" in result and "quantile" in result.dims else []
    outside = [name for name in ("below", "above") if name in result]

    def rows() -> Iterable[Sequence[str]]:
        for text, where in places(chance, dims):
            part = result.isel(where)
            top = int(np.nan_to_num(part["probability"].values).argmax())
            yield [
                text,
                f"[{left[top]:g}, {right[top]:g})",
                _plus_minus(part["probability"][top], part["half_width"][top]),
                *(_short(part["quantiles"].values[index], 4) for index in range(len(shares))),
                *(f"{float(part[name]):.2g}" for name in outside),
            ]

    header = ["", "likeliest bin", "probability", *(f"{100 * share:g}%" for share in shares), *outside]
    return lines + _table(header, rows(), chance.size // left.size)


def _posterior(result: xr.Dataset) -> list[str]:
    weights, names = result["weight"].values, inferred_names(result)
    effective = min(effective_size(weights), float(result.get("effective_sample_size", math.inf)))
    lines = [f"{weights.size:,} draws, worth {effective:,.0f} of equal weight"]
    if "tolerance" in result:
        lines[0] += f", within a distance of {_short(result['tolerance'].values, 4)} of the data"
    if "log_evidence" in result and "log_evidence_error" in result:
        lines[0] += f"; log evidence {_plus_minus(result['log_evidence'], result['log_evidence_error'])}"

    def row(name: str) -> list[str]:
        values = result[name].values
        mean = np.average(values, weights=weights)
        spread = math.sqrt(max(0.0, np.average((values - mean) ** 2, weights=weights)))
        quantiles = weighted_quantiles(values, weights, [0.025, 0.5, 0.975])
        return [name, *rounded(mean, spread), *(rounded(each, spread)[0] for each in quantiles)]

    return lines + _table(["", "mean", "s.d.", "2.5%", "50%", "97.5%"], map(row, names), len(names))


def _study(result: xr.Dataset) -> list[str]:
    cost = cost_per_event(result)
    styles = [str(style) for style in cost["style"].values]
    both = len(styles) == 2

    def rows() -> Iterable[Sequence[str]]:
        for text, where in places(cost, ["method", "paths"]):
            part = cost.isel(where)
            ratio = [f"{_short(part.sel(style='loop') / part.sel(style='array'))}×"] if both else []
            yield [text, *map(_short, part.values), *ratio]

    lines = _table(["ns an event", *styles, *["gain"] * both], rows(), cost.size // len(styles))
    if "scalar" in result and "loop" in styles and not result["scalar"].all():
        which = ", ".join(np.atleast_1d(result["method"].values)[~np.atleast_1d(result["scalar"].values)])
        lines.append(f"The loop of {which} is the array code, run on one path at a time.")
    if "timed_paths" in result and (result["timed_paths"] < result["paths"]).any():
        lines.append("The longer loops were timed on fewer paths, and projected.")
    return lines


def _levels(result: xr.Dataset) -> list[str]:
    if "level_paths" not in result or result["level_paths"].dims != ("level",):
        return []
    if result.sizes["level"] == 1:
        states = result.attrs.get("states")
        return [f"{int(result['level_paths'][0]):,} paths" if states is None else f"{states:,} states"]
    columns = {"level": [str(level) for level in result["level"].values]}
    for name in (
        "method",
        "tolerance",
        "power",
        "draws",
        "particles",
        "paths",
        "accepted",
        "mean",
        "variance",
        "kurtosis",
    ):
        if (found := result.get(f"level_{name}")) is not None and found.dims == ("level",):
            columns[name] = [str(value) if name == "method" else _short(value) for value in found.values]
    if "level_cost" in result:
        work = (result["level_cost"] * result["level_paths"]).values
        columns["work"] = [f"{share:.0%}" for share in work / (work.sum() or 1)]
    return _table(list(columns), zip(*columns.values(), strict=True), result.sizes["level"])


def _doubts(result: xr.Dataset) -> list[str]:
    def untrue(name: str) -> bool:
        return name in result and result[name].dtype == bool and not result[name].all()

    lines = [f"Stopped early by {result.attrs['stopped_by']}."] if "stopped_by" in result.attrs else []
    lines += ["The accuracy that was asked for is not met."] * untrue("converged")
    lines += ["The method is approximate, and the interval leaves out its bias."] * untrue("unbiased")
    return lines + ([str(result.attrs["diagnostics"])] if "diagnostics" in result.attrs else [])
