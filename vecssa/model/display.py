"""How a model shows itself, as text and as HTML."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape

from vecssa.model.expression import ONE, ZERO, Number
from vecssa.model.parts import ModelParts
from vecssa.model.reaction import Channel, write_equation
from vecssa.model.syntax import write
from vecssa.model.table import Table

MOST_ROWS = 20
MOST_VALUES = 12
WIDEST_CELL = 70


def as_text(model: ModelParts) -> str:
    header, *rows = _table(model)
    lines = [f"<vecssa.Model{' ' if model.name else ''}{_title(model)}>"]
    if rows:
        widths = [max(map(len, column)) for column in zip(header, *rows, strict=True)]
        lines += ["  " + "  ".join(map(str.ljust, row, widths)).rstrip() for row in (header, *rows)]
    return "\n".join([*lines, *(f"{heading}: {text}" for heading, text in _details(model))])


def as_html(model: ModelParts) -> str:
    def row(cells: Sequence[str], tag: str) -> str:
        inner = "".join(f'<{tag} style="text-align: left">{escape(cell)}</{tag}>' for cell in cells)
        return f"<tr>{inner}</tr>"

    header, *rows = _table(model)
    body = "".join(row(cells, "td") for cells in rows)
    table = f"<table><thead>{row(header, 'th')}</thead><tbody>{body}</tbody></table>" if rows else ""
    details = "".join(f"<div><b>{heading}:</b> {escape(text)}</div>" for heading, text in _details(model))
    title = f"<div><b>vecssa.Model</b>{' ' if model.name else ''}{escape(_title(model))}</div>"
    # The classes keep MathJax from reading a $ in a name as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{title}{table}{details}</div>'


def _title(model: ModelParts) -> str:
    reactions = len(model.reactions)
    size = f"{len(model.species):,} species, {reactions:,} reaction{'' if reactions == 1 else 's'}"
    return f"{_cell(model.name or '')}: {size}"


def _cell(text: str, widest: int = WIDEST_CELL) -> str:
    cut = text if len(text) <= widest else text[: widest - 3] + "..."
    return "".join(letter if letter.isprintable() else " " for letter in cut)


def _table(model: ModelParts) -> list[list[str]]:
    """A header, and a row for each direction of each reaction. Columns that would be empty are left out."""

    def row(channel: Channel) -> list[str]:
        equation = write_equation(channel.reactants, channel.products)
        delay = "" if channel.delay == ZERO else write(channel.delay)
        burst = "" if channel.burst == ONE else write(channel.burst)
        name = channel.label if channel.label.removesuffix(" (back)") in named else ""
        return [_cell(text) for text in (name, equation, write(channel.propensity), delay, burst)]

    named = {reaction.name for reaction in model.reactions}
    channels, half = model.channels, MOST_ROWS // 2
    if len(channels) <= MOST_ROWS + 1:
        rows = [*map(row, channels)]
    else:
        gap = ["", f"... {len(channels) - MOST_ROWS:,} more", "", "", ""]
        rows = [*map(row, channels[:half]), gap, *map(row, channels[-half:])]
    used = [column for column in range(5) if any(cells[column] for cells in rows)]
    return [
        [cells[i] for i in used] for cells in (["name", "reaction", "propensity", "delay", "burst"], *rows)
    ]


def _details(model: ModelParts) -> list[tuple[str, str]]:
    def valued(name: str, text: object) -> str:
        unit = "" if name in model.species else model.units.get(name, "")
        return f"{name} = {text} {unit}".rstrip()

    events = [
        f"when {write(rule.trigger)}: " + ", ".join(f"{key} = {write(new)}" for key, new in rule.assignments)
        for rule in model.rules
    ]
    lists = {
        "species": [valued(name, count) for name, count in model.species.items()],
        "parameters": [
            valued(n, v if isinstance(v, Table) else f"{v:.6g}") for n, v in model.parameters.items()
        ],
        "flows": [f"{name}' = {write(law)}" for name, law in model.flow_laws.items()],
        "volume": [] if model.volume == 1 else [write(Number(model.volume))],
        "time unit": [model.units["time"]] if "time" in model.units else [],
        "observables": [f"{name} = {write(node)}" for name, node in model.definitions.items()],
    }
    details = [(heading, ", ".join(_first(items, WIDEST_CELL))) for heading, items in lists.items() if items]
    details += [("event", text) for text in _first(events, 2 * WIDEST_CELL)]
    return details + [("note", text) for text in _first(model.notes, 500)]


def _first(items: Sequence[str], widest: int) -> list[str]:
    rest = [f"... {len(items) - MOST_VALUES:,} more"] if len(items) > MOST_VALUES else []
    return [_cell(item, widest) for item in items[:MOST_VALUES]] + rest
