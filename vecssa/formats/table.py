"""Data in any form as a clean table: named columns in which numbers are floats and missing values are NaN."""

from __future__ import annotations

import numbers
import os
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import SupportsFloat

import numpy as np
import pandas as pd

from vecssa.errors import ModelError, shorten
from vecssa.formats.delimited import read_cells
from vecssa.formats.headings import Headings
from vecssa.formats.source import read_text

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.d.", "-", "--", "?", ".", "<na>"}
_DASHES = str.maketrans("\u2212\u2013\u2014", "---")


def read_table(data: object, headings: Headings) -> pd.DataFrame:
    """A table from a file, its text, a DataFrame, a Series, a dict or a record array.

    Cells that are no numbers, such as remarks and dates, stay as they are. Headings may repeat. The index holds
    each row's place in the source, for `locate`. `headings` helps to tell a file's header from its title.
    """
    subject, delimiter = "The data", ""
    if isinstance(data, str | os.PathLike):
        text, subject = read_text(data)
        table, delimiter = read_cells(text, subject, headings)
    else:
        table = _joined(_columns(data, headings), headings)
    table.attrs["subject"] = subject
    worded = [place for place, kind in enumerate(table.dtypes) if kind.kind == "O"]
    cells = (cell for place in worded for cell in table.iloc[:, place] if isinstance(cell, str))
    values = _read_numbers(list(dict.fromkeys(cells)), delimiter, table)
    for place in worded:
        column = [values[cell] if isinstance(cell, str) else _plain(cell) for cell in table.iloc[:, place]]
        table.isetitem(place, pd.Series(column, table.index, object).infer_objects())
    return table


def locate(table: pd.DataFrame, cell: object, column: pd.Series | None = None) -> str:
    """The opening of a message about a cell: where it is first found, and what it holds."""
    found = (table if column is None else column.to_frame()).isin([cell])
    row, place = np.argwhere(found.to_numpy())[0]
    where = f"{table.index.name} {table.index[row]} under {found.columns[place]!r}"
    return f"{table.attrs['subject']}, on {where}, has {shorten(cell, 40)}"


def _columns(data: object, headings: Headings) -> list[tuple[str, object]]:
    if isinstance(data, pd.Series) and data.name is not None:
        data = data.to_frame()
    if isinstance(data, pd.DataFrame):
        columns = [(str(name).strip(), values) for name, values in data.items()]
        clocks = headings.clocks(str(name).strip() for name in (*data.index.names, *data.columns))
        for place, name in enumerate(str(name).strip() for name in data.index.names):
            level = data.index.get_level_values(place)
            copied = any(name == other and level.equals(pd.Index(values)) for other, values in columns)
            if (name in clocks or name in headings.names) and not copied:
                columns.append((name, level))
        return [(name, values) for name, values in columns if not name.startswith("Unnamed: ")]
    if isinstance(data, Mapping):
        return [(str(name), values) for name, values in data.items()]
    # A record array, or the frame of another library.
    names = data.dtype.names if isinstance(data, np.ndarray) else getattr(data, "columns", None)
    if names is None:
        raise ModelError(
            f"data must be a Dataset, a DataFrame, a dict or the path of a CSV file, not {shorten(data)}."
        )
    return [(str(name).strip(), data[name]) for name in names]  # type: ignore[index]


def _joined(columns: list[tuple[str, object]], headings: Headings) -> pd.DataFrame:
    """Columns side by side, matched by position."""
    series = [_series(name, values) for name, values in columns]
    clocks = headings.clocks(name for name, _ in columns)
    rows = next((len(each) for each in series if each.name in clocks), max(map(len, series), default=0))
    for each in series:
        is_text = all(isinstance(cell, str) for cell in each) and not headings.meanings(str(each.name))
        if len(each) != rows and not is_text:
            raise ModelError(f"data has {len(each)} values of {each.name} for {rows} times.")
    kept = [each for each in series if len(each) == rows]
    return (pd.concat(kept, axis=1) if kept else pd.DataFrame()).rename_axis("row")


def _series(name: str, values: object) -> pd.Series:
    if isinstance(values, list | tuple):
        values = np.array(values, object)  # keeps None, text and np.ma.masked apart from numbers
    array = np.ma.atleast_1d(values if np.ma.isMaskedArray(values) else np.asarray(values))
    if array.ndim > 1:
        raise ModelError(f"The {name} in data must be a flat list of numbers, with NaN for a missing one.")
    kind = float if array.dtype.kind in "biuf" else None if array.dtype.kind in "mM" else object
    return pd.Series(array.data.astype(kind or array.dtype), dtype=kind, name=name).mask(
        np.ma.getmaskarray(array)
    )


def _plain(cell: object) -> object:
    """A cell that is not text, as a float if it is a real number or is missing."""
    if cell is np.ma.masked or pd.isna(cell) is True:
        return np.nan
    is_real = isinstance(cell, numbers.Real | Decimal | np.bool_) or getattr(cell, "size", None) == 1
    if is_real and isinstance(cell, SupportsFloat) and np.asarray(cell).dtype.kind in "biufO":
        with suppress(TypeError, ValueError, OverflowError):
            return float(np.asarray(cell).item())
    return cell


def _read_numbers(cells: list[str], delimiter: str, table: pd.DataFrame) -> dict[str, float | str]:
    """What each text stands for. A number that can be read only one way settles the decimal mark of all."""
    texts = pd.Series([unicodedata.normalize("NFKC", cell) for cell in cells], cells, object)
    texts = texts.str.translate(_DASHES).str.strip()
    point, comma = _with_mark(texts, ".", ","), _with_mark(texts, ",", ".")
    has_point, has_comma = (point.notna() & comma.isna()).any(), (comma.notna() & point.isna()).any()
    if has_point and has_comma:
        raise ModelError(
            f"{table.attrs['subject']} mixes decimal points and decimal commas. Use one of them throughout."
        )
    if not has_point and not has_comma:
        for cell in texts.index[point.notna() & (point != comma)]:
            if "," in texts[cell] or delimiter == ";":
                raise ModelError(
                    f"{locate(table, cell)}, which could mean {re.sub('[.,]', '', cell)} or "
                    f"{cell.replace(',', '.')}. Save it without thousands separators, or with a fourth decimal."
                )
    values = comma if has_comma else point
    known = values.notna() | texts.str.lower().isin(_MISSING)
    return {cell: value if sure else cell for cell, value, sure in zip(cells, values, known, strict=True)}


def _with_mark(texts: pd.Series, mark: str, other: str) -> pd.Series:
    """The numbers that texts spell if `mark` is the decimal mark and `other` may group thousands, else NaN."""
    grouping = f"[{other} '\u2019]"
    plain, grouped = rf"\d+[{mark}]?\d*|[{mark}]\d+", rf"[1-9]\d{{0,2}}({grouping}\d{{3}})+([{mark}]\d*)?"
    valid = texts[texts.str.fullmatch(rf"[+-]?(({plain})([eE][+-]?\d+)?|{grouped})").astype(bool)]
    return (
        valid.str.replace(grouping, "", regex=True).str.replace(mark, ".").astype(float).reindex(texts.index)
    )
