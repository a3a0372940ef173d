"""A table of numbers in a text file, as people and spreadsheets really save it."""

from __future__ import annotations

import csv
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

from vecssa.errors import ModelError, shorten
from vecssa.formats.source import read_text

Row = tuple[int, list[str]]  # a line's number and its cells

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "nd", "n.d.", "-", "--", "?", ".", "<na>"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_COMMENT = re.compile(
    r"\s*(```|#(?![A-Z/0]+[!?]|N/A|#{2,}[,;\t]))"
)  # #N/A and #REF! are cells of a spreadsheet
_DELIMITERS = ("\t", ";", ",", "|", " ")
_HEADER_WITHIN = 100  # lines


def read_table(source: str | os.PathLike[str], is_time: Callable[[str], bool]) -> list[tuple[str, list[Any]]]:
    """Each column's heading and values, with NaN where one is missing. The header is the row that names time.

    A column with no number in it, such as remarks, stays text.
    """
    text, subject = read_text(source)
    lines = [(number, line) for number, line in enumerate(text.split("\n"), 1) if line.strip()]
    delimiter, header, start = _find_header(lines, is_time, subject)
    rows = [(n, _cells(line, delimiter)) for n, line in lines[start + 1 :] if not _COMMENT.match(line)]
    rows = [(number, cells) for number, cells in rows if any(cells) and cells != header]
    for number, cells in rows:
        if any(cells[len(header) :]):
            raise ModelError(
                f"{subject} has {len(cells)} values on line {number}, but {len(header)} headings. If its numbers "
                "have decimal commas, separate the columns with semicolons."
            )
    mark = _decimal_mark(rows, delimiter, subject)
    columns: list[tuple[str, list[Any]]] = []
    for place, heading in enumerate(header):
        entries = {number: row[place] if place < len(row) else "" for number, row in rows}
        given = [cell for cell in entries.values() if cell.lower() not in _MISSING]
        if heading and given and not any(re.fullmatch(r"[\W\deE]+", cell) for cell in given):
            columns.append((heading, list(entries.values())))
        elif heading:
            where = [f"{subject}, on line {number} under {heading!r}," for number in entries]
            columns.append((heading, list(map(_number, entries.values(), mark * len(rows), where))))
        elif place and given:  # a first column without a heading numbers the rows
            raise ModelError(
                f"{subject} has values in column {place + 1}, but no heading there. Name it or remove it."
            )
    return columns


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        return re.sub(r"\s+(?=[(\[])", "", line).split()
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != "\t"))
    except csv.Error:
        return [line]
    return [unicodedata.normalize("NFKC", cell).strip(" \t'\u200b\ufeff") for cell in cells]


def _find_header(
    lines: Sequence[tuple[int, str]], is_time: Callable[[str], bool], subject: str
) -> tuple[str, list[str], int]:
    """A title may mention time too, so of the lines that could be the header, the last before numbers is."""
    found = None
    for index, (_, line) in enumerate(lines[:_HEADER_WITHIN]):
        splits = [(delimiter, _cells(line.lstrip("# "), delimiter)) for delimiter in _DELIMITERS]
        headers = [
            (d, cells) for d, cells in splits if sum(map(bool, cells)) > 1 and any(map(is_time, cells))
        ]
        if headers:
            found = *headers[0], index
        elif found and re.match(r"[\s\"',;|]*[+-]?[.,]?\d", line):
            break
    if found is None:
        raise ModelError(
            f"{subject} has no header with a column called time beside the species, as in 'time,S,I'. It starts "
            f"with {shorten(lines[0][1], 60)}."
        )
    return found


def _decimal_mark(rows: Sequence[Row], delimiter: str, subject: str) -> str:
    """Any number that can be read only one way settles it. If none does, 1,234 or 1.234 is refused, not guessed."""
    evidence, doubtful = set(), []
    for number, cells in rows:
        for cell in cells:
            marks = re.findall(r"[.,]", cell) if re.fullmatch(r"[-+\u2212\d.,eE ]*\d[.,]?", cell) else []
            if len(marks) > 1:
                evidence.add(marks[-1] if len(set(marks)) > 1 else ".,".replace(marks[0], ""))
            elif marks and re.fullmatch(r"[-+]?[1-9]\d{0,2}[.,]\d{3}", cell):
                doubtful.append((number, cell))
            else:
                evidence.update(marks)
    if len(evidence) > 1:
        raise ModelError(f"{subject} mixes decimal points and decimal commas. Use one of them throughout.")
    for number, cell in doubtful if not evidence else ():
        if "," in cell or delimiter == ";":
            whole, fraction = re.sub(r"[.,]", "", cell), cell.replace(",", ".")
            raise ModelError(
                f"{subject} has {cell!r} on line {number}, which could mean {whole} or {fraction}. Save it without "
                "thousands separators, or with a fourth decimal."
            )
    return evidence.pop() if evidence else "."


def _number(cell: str, mark: str, where: str) -> float:
    text = cell.replace("\u2212", "-").replace("\u2013", "-").replace("\u2014", "-")
    if text.lower() in _MISSING:
        return float("nan")
    grouping = rf"[{'.,'.replace(mark, '')} '\u2019]"
    if re.fullmatch(rf"[+-]?\d{{1,3}}({grouping}\d{{3}})+(\{mark}\d*)?", text):
        text = re.sub(grouping, "", text)
    if not _NUMBER.fullmatch(text := text.replace(mark, ".")):
        raise ModelError(
            f"{where} has {shorten(cell, 40)}, which is no number. Leave a missing value empty, or write NA."
        )
    return float(text)
