"""Calendar dates, as files and tables hold them."""

from __future__ import annotations

import datetime
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from vecssa.errors import ModelError, shorten

_DAYS = (
    *("%d/%m/{}", "%m/%d/{}", "%d-%m-{}", "%m-%d-{}", "%d.%m.{}"),
    *("%d %b {}", "%d %B {}", "%d-%b-{}", "%b %d, {}", "%B %d, {}", "%b %d {}"),
)
_FORMATS = [
    day.format(year) + hour for day, year, hour in product(_DAYS, ("%Y", "%y"), ("", " %H:%M", " %H:%M:%S"))
]


def is_date(cell: object) -> bool:
    """Whether a cell is of a kind that could hold a date."""
    return isinstance(cell, str | datetime.date | np.datetime64 | pd.Period)


def read_dates(cells: pd.Series, what: str) -> pd.Series:
    """The dates in the format that suits most cells, with NaT for the others. Those with a zone are put in UTC."""
    texts = cells.dropna().astype(str).str.strip()
    distinct = pd.Series(texts.unique(), texts.unique(), object)
    readings = []
    for form in ("ISO8601", *_FORMATS):
        with suppress(ValueError, OverflowError):
            readings.append(
                pd.to_datetime(distinct, format=form, utc=True, errors="coerce").dt.tz_localize(None)
            )
            if form == "ISO8601" and readings[0].notna().all():
                break
    best = max(readings, key=lambda each: each.count())
    for other in (each for each in readings if each.notna().all() and (each != best).any()):
        cell = (other != best).idxmax()
        raise ModelError(
            f"{what} has {shorten(cell)}, which could be {best[cell]:%d %B} or {other[cell]:%d %B}. Write dates "
            f"as {best[cell]:%Y-%m-%d}."
        )
    return pd.Series(best[texts].to_numpy(), texts.index).reindex(cells.index)
