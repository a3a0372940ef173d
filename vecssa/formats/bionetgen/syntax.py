"""The blocks of a `.net` file, and its formulas and species patterns in our terms."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager
from typing import NamedTuple

from vecssa.errors import ModelError, shorten, suggest
from vecssa.formats.names import unused
from vecssa.model.expression import Expression
from vecssa.model.syntax import NAME, NUMBER, parse

_READ = ("parameters", "functions", "species", "reactions", "groups")
# These say how the network was made. The volumes of compartments are already in its rates.
_SKIPPED = (
    *("model", "molecule types", "observables", "reaction rules", "compartments", "reactions text"),
    *("energy patterns", "population types", "population maps", "actions", "protocol"),
)
_MARK = re.compile(r"(begin|end)\s+([a-z_\s]+)", re.IGNORECASE)
_TOKEN = re.compile(rf"{NUMBER}|{NAME}\s*\(\s*\)|{NAME}\s*\(|{NAME}|[^\w\s(),]+|\S")
_CONSTANTS = {"_pi": repr(math.pi), "_e": repr(math.e), "time": "time"}
_FUNCTIONS: dict[str, Callable[[list[str]], str]] = {
    "if": lambda arguments: f"where({', '.join(arguments)})",
    "rint": lambda arguments: f"floor(({', '.join(arguments)}) + 0.5)",
    "sum": lambda arguments: f"(({') + ('.join(arguments)}))",
    "avg": lambda arguments: f"((({') + ('.join(arguments)})) / {len(arguments)})",
}


class NetLine(NamedTuple):
    number: int
    text: str
    comment: str


def is_bionetgen(text: str) -> bool:
    blocks = "|".join((*_READ, *_SKIPPED, "seed species")).replace(" ", "[ _]+")
    return bool(re.search(rf"^[ \t]*begin[ \t]+({blocks})[ \t]*(#.*)?$", text, re.IGNORECASE | re.MULTILINE))


@contextmanager
def blamed_on(line: NetLine) -> Iterator[None]:
    try:
        yield
    except ModelError as error:
        raise ModelError(f"Line {line.number}, {shorten(line.text, 60)}, cannot be read. {error}") from None


def read_blocks(text: str) -> dict[str, list[NetLine]]:
    """The lines of each block that a network needs, and under "" those outside any block."""
    blocks: dict[str, list[NetLine]] = defaultdict(list)
    current, carried, seen = "", "", set()
    for number, raw in enumerate(text.split("\n"), 1):
        code, _, comment = raw.partition("#")
        code, carried = (carried + code).strip(), ""
        if code.endswith("\\"):
            carried = code[:-1]
        elif mark := _MARK.fullmatch(code):
            name = " ".join(mark[2].lower().replace("_", " ").split()).removeprefix("seed ")
            if name != "model":
                current = name if mark[1].lower() == "begin" else ""
                seen.add(name)
        elif code:
            blocks[current].append(NetLine(number, code, comment))
    if current:
        raise ModelError(f"The BioNetGen text is cut short: it has no 'end {current}'.")
    if "reactions" not in seen:
        raise ModelError(
            "This is a BioNetGen model of rules (.bngl), or a network that lacks its reactions. Put "
            "generate_network({overwrite=>1}) after the model, run BNG2.pl on it, and load the .net file "
            "that this writes."
        )
    for name in sorted(seen - {*_READ, *_SKIPPED}):
        raise ModelError(f"The block {shorten(name)} is no part of a .net file. {suggest(name, _READ)}")
    return blocks


def read_formula(text: str, names: Mapping[str, str]) -> Expression:
    """A formula in BioNetGen's notation. `names` gives our name for each of the file's."""
    calls: list[tuple[str, list[list[str]]]] = [("", [[]])]  # each open bracket's function and arguments
    for token in _TOKEN.findall(text):
        word = token.partition("(")[0].strip()
        if token.endswith("("):
            if word in names or word.lower() in ("tfun", "mratio"):
                raise ModelError(f"It calls {word}() with arguments, which is not supported. Write it out.")
            calls.append((word, [[]]))
        elif token == ",":
            calls[-1][1].append([])
        elif token == ")" and len(calls) > 1:
            function, parts = calls.pop()
            arguments = [" ".join(part) for part in parts]
            spell = _FUNCTIONS.get(function)
            calls[-1][1][-1].append(spell(arguments) if spell else f"{function}({', '.join(arguments)})")
        elif not re.fullmatch(NAME, word):
            calls[-1][1][-1].append(token.replace("~=", "!="))
        elif word in names or word in _CONSTANTS:
            calls[-1][1][-1].append(names.get(word) or _CONSTANTS[word])
        else:
            raise ModelError(
                f"It uses {shorten(word)}, which the file does not define. {suggest(word, names)}"
            )
    if len(calls) > 1:
        raise ModelError("A bracket is not closed.")
    return parse(", ".join(" ".join(part) for part in calls[0][1]))


def species_names(patterns: Mapping[int, str], taken: Set[str]) -> dict[int, str]:
    """A name for each species: its molecules, with whichever states and compartments differ between species.

    Where that is not enough, as when two complexes differ only in their bonds, the species' number is added.
    """
    parts = {index: list(_parts(pattern)) for index, pattern in patterns.items()}
    spellings: dict[tuple[str, ...], set[str]] = defaultdict(set)
    for listed in parts.values():
        for site, word in listed:
            spellings[site].add(word)
    stems = {
        index: "_".join(word for site, word in listed if len(site) == 1 or len(spellings[site]) > 1)
        for index, listed in parts.items()
    }
    uses, used, names = Counter(stems.values()), {*taken, *stems.values()}, {}
    for index, stem in stems.items():
        if uses[stem] > 1 or stem in taken or not re.fullmatch(NAME, stem):
            stem = unused(f"{stem if re.fullmatch(NAME, stem) else 'species'}_{index}", used)
            used.add(stem)
        names[index] = stem
    return names


def _parts(pattern: str) -> Iterator[tuple[tuple[str, ...], str]]:
    """Each molecule, state and compartment of a pattern, and the site at which it is found."""
    for molecule, sites in re.findall(rf"(?<![@\w])({NAME})(?:\(([^()]*)\))?", pattern):
        yield (molecule,), molecule
        for site, state in re.findall(r"(\w+)~(\w+)", sites):
            yield (molecule, site), site + state
    for compartment in re.findall(r"@(\w+)", pattern)[:1]:
        yield ("@", ""), compartment


def fields(line: NetLine, pattern: str, example: str) -> Sequence[str]:
    """The groups of `pattern`, which must match the whole line."""
    if match := re.fullmatch(pattern, line.text):
        return match.groups("")
    raise ModelError(f"Line {line.number}, {shorten(line.text, 60)}, should look like {example!r}.")
