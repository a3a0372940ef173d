"""The cells of a text table. pandas splits them; here are found the header, the delimiter and the row names."""

from __future__ import annotations

import csv
import io
import re
import unicodedata
from statistics import mode

import pandas as pd

from vecssa.errors import ModelError, shorten
from vecssa.formats.headings import Headings

Lines = dict[int, str]  # by line number

MOST_CELLS = 50_000_000
_HEADER_WITHIN = 100  # lines
_DELIMITERS = ("\t", ";", ",", "|", " ")
_COMMENT = r" *(?:```|#(?![A-Z/0]+[!?]|N/A|#{2,}[,;\t]))"  # #N/A and #REF! are cells of a spreadsheet
# A whole cell in quotes. Over several lines, a quote just after a delimiter opens a cell and closes none.
_QUOTED = r'(?<![^\n\t;,| ])"(?:(?:[^"\n]|"")*+|(?:[^"]|"")*+(?<![\t;,|])(?<![;,] ))"(?![^\n\t;,| ])'


def read_cells(text: str, subject: str, headings: Headings) -> tuple[pd.DataFrame, str]:
    """The table as text, indexed by line number, and its delimiter."""
    lines = _records(text, subject)
    start, delimiter = _find_header(lines, subject, headings)
    rows = {number: line for number, line in lines.items() if number > start and not re.match(_COMMENT, line)}
    top = lines[start].lstrip("# ")
    cells = _aligned({start: top.rjust(len(lines[start]))} | rows, subject) if delimiter == " " else None
    cells = _split({start: top} | rows, delimiter, subject) if cells is None else cells
    header, body = cells.iloc[0], cells.iloc[1:]
    body = body[(body != "").any(axis=1) & (body != header).any(axis=1)]
    if len(body) > 1 and not body.iloc[0].str.contains(r"\d").any():  # a row of units
        body = body.iloc[1:]
    width = len(_cells(top, delimiter))
    if (body.iloc[:, width:] != "").any(axis=None) and all(_has_row_name(rows[line]) for line in body.index):
        header, width = header.shift(fill_value=""), width + 1
    for place in header.index[1:][header.iloc[1:] == ""]:  # a first column without a heading names the rows
        for line in body.index[body[place] != ""]:
            cure = "If its numbers have decimal commas, separate the columns with semicolons."
            raise ModelError(
                f"{subject} has a value in column {place + 1} on line {line}, but no heading there. "
                + (cure if place >= width and delimiter == "," else "Name the column or remove it.")
            )
    return body.set_axis(list(header), axis=1).loc[:, header.to_numpy() != ""].rename_axis("line"), delimiter


def _records(text: str, subject: str) -> Lines:
    """The lines that are not blank. A line break in quotes becomes a space, and a stray quote is dropped."""

    def fold(found: re.Match[str]) -> str:
        if found[0] == '"':
            return ""
        if found[0][0] == '"' and any(
            _is_data(x, each) for x in found[0].split("\n")[1:] for each in _DELIMITERS
        ):
            raise ModelError(
                f"{subject} has a quote on line {text.count(chr(10), 0, found.start()) + 1} that takes in the "
                "rows below it. Close it or remove it."
            )
        return found[0].replace("\n", "\1")

    lines, number = {}, 1
    for line in re.sub(f'^{_COMMENT}.*|{_QUOTED}|"', fold, text, flags=re.MULTILINE).split("\n"):
        if line.strip():
            lines[number] = line.replace("\1", " ")
        number += 1 + line.count("\1")
    return lines


def _find_header(lines: Lines, subject: str, headings: Headings) -> tuple[int, str]:
    """The line number and delimiter of the header. A title, a comment or a row of units may name time too."""
    top = list(lines.items())[:_HEADER_WITHIN]
    rows = {each: {n: _cells(line, each) for n, line in top if _is_data(line, each)} for each in _DELIMITERS}
    usual = {each: mode([len(_cells(line, each)) for _, line in top] or [0]) for each in _DELIMITERS[:-1]}
    best: tuple[tuple[float, ...], int, str] | None = None
    for number, line in top:
        if best and best[0][0] and number in rows[best[2]]:
            break
        # Spaces are within the headings if another mark divides this line as it does most lines.
        is_marked = any(1 < len(_cells(line, each)) == width for each, width in usual.items())
        for delimiter in _DELIMITERS[: -1 if is_marked else None]:
            cells = _cells(line.lstrip("# "), delimiter)
            if sum(map(bool, cells)) < 2 or not (clocks := headings.clocks(cells)):
                continue
            series = sum(bool(headings.meanings(cell)) for cell in cells if cell not in clocks)
            widths = {len(row) for below, row in rows[delimiter].items() if below > number}
            share = (series + 1) / sum(map(bool, cells))
            rank = series > 0, bool(widths), len(cells) in widths, share, not re.match(_COMMENT, line)
            if best is None or rank > best[0] or (rank == best[0] and line != lines[best[1]]):
                best = rank, number, delimiter
    if best is None:
        raise ModelError(
            f"{subject} has no header with a column called {headings.time or 'time'} beside others, as in "
            f"'time,S,I'. It starts with {shorten(top[0][1] if top else '', 60)}. Name the column of times in time=."
        )
    return best[1:]


def _is_data(line: str, delimiter: str) -> bool:
    """Whether a line has two numbers, and either starts with one or is mostly numbers."""
    numeric = [bool(re.fullmatch(r"[-+.,]?\d[-+\d., eE]*", cell)) for cell in _cells(line, delimiter) if cell]
    return (
        sum(numeric) > 1 and (numeric[0] or 2 * sum(numeric) > len(numeric)) and not re.match(_COMMENT, line)
    )


def _has_row_name(line: str) -> bool:
    """R's write.table starts each row with a quoted name that has no heading, and leaves numbers bare."""
    return line.startswith('"') and bool(re.search(r"\d|NA", re.sub(_QUOTED, "", line)))


def _tidy(cell: str) -> str:
    return unicodedata.normalize("NFKC", cell).strip(" \t'\u200b\ufeff")


def _spaced(line: str) -> str:
    """With single spaces between cells, and none before a unit in brackets."""
    return re.sub(r" (?=[(\[])", "", " ".join(line.split()))


def _cells(line: str, delimiter: str) -> list[str]:
    line = (_spaced(line) if delimiter == " " else line)[: csv.field_size_limit()]
    return [*map(_tidy, next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t")))]


def _split(rows: Lines, delimiter: str, subject: str) -> pd.DataFrame:
    lines = [*map(_spaced, rows.values())] if delimiter == " " else list(rows.values())
    width = 1 + max(line.count(delimiter) for line in lines)
    if width * len(lines) > MOST_CELLS:
        raise ModelError(f"{subject} has more than the limit of {MOST_CELLS:,} cells.")
    try:
        cells = pd.read_csv(
            io.StringIO("\n".join(lines) + "\n"),
            sep=delimiter,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=delimiter in ";,|",
        )
        return cells.set_axis(list(rows)).map(_tidy)
    except ValueError:
        raise ModelError(f"{subject} has a quote that opens a cell and does not close it.") from None


def _aligned(rows: Lines, subject: str) -> pd.DataFrame | None:
    """Spaces do not show which cell of a short row is empty, so such a table is read by where its values stand."""
    unit = re.compile(r"(?<=\S) (?=[(\[])")  # a no-break space keeps a unit with its heading
    lines = {number: unit.sub("\xa0", line.expandtabs().rstrip()) for number, line in rows.items()}
    cells = {number: _cells(line, " ") for number, line in lines.items()}
    header = next(iter(cells.values()))
    uneven = [number for number in lines if len(cells[number]) != len(header)]
    full = [line for number, line in lines.items() if len(cells[number]) >= len(header)]
    gap = min((len(spaces) for line in full for spaces in re.findall(r"(?<=[^ ]) +", line)), default=1)
    indent = min(len(line) - len(line.lstrip()) for line in full)
    gappy = [n for n in uneven if re.search(rf"^ {{{indent + 1}}}|\S {{{gap + 1}}}", lines[n])]
    if not gappy:
        return None
    if not any(
        "  " in line.strip() for line in full
    ):  # one space is the delimiter, so two hold an empty cell
        marked = {number: re.sub(r"(?<![^ ])(?= )", "NA", lines[number][indent:]) for number in gappy}
        return _split(lines | marked, " ", subject)
    text = io.StringIO("\n".join(lines.values()))
    table = pd.read_fwf(text, header=None, dtype=object, na_filter=False, infer_nrows=len(lines))
    table = table.set_axis(list(rows)).map(lambda cell: _tidy(_spaced(cell).strip('"')))
    if [[cell for cell in row if cell] for row in table.to_numpy()] == list(cells.values()):
        named = table.iloc[0] != ""
        if named.iloc[1:].all() and (named.iloc[0] or all(len(cells[n]) > len(header) for n in uneven[:1])):
            return table
    for number in gappy:
        if len(cells[number]) < len(header):
            raise ModelError(
                f"{subject} has {len(cells[number])} values for {len(header)} headings on line {number}, and its "
                "columns do not line up. Write NA for each missing value."
            )
    return None
