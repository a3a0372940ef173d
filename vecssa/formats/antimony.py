"""Antimony to SBML, through libAntimony."""

from __future__ import annotations

import re
import secrets

from vecssa.errors import ModelError, require
from vecssa.formats.document import LARGEST_EXPANSION, check_infix
from vecssa.formats.isolation import convert_apart

_TRANSLATE = """
result = antimony.loadAntimonyString(text) >= 0 and antimony.getSBMLString(antimony.getMainModuleName())
complaint = antimony.getLastError()
"""
_PROSE = re.compile(r'```.*?(?:```|\Z)|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*|"[^"\n]*"', re.DOTALL)
_IMPORT = re.compile(r"\bimport\b", re.IGNORECASE)
_OTHER_LANGUAGES = {
    "PySCeS or StochPy": r"\$pool\b|^Modelname\s*:|^\w+:[ \t]*\n\s*[^\n=;]*[^-=\n]>",
    "Kappa": r"^%(agent|init|var):",
    "SBML shorthand": r"^@(model|species|reactions)\b",
}
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u2009−×", "   -*", "\u200b\ufeff") | {ord("→"): "->"}


def to_sbml(text: str) -> str:
    """The main model of some Antimony text, with its submodels flattened."""
    package = require("antimony", "sbml", "Reading Antimony")
    text = text.translate(_TYPOGRAPHY)
    code = _PROSE.sub(lambda prose: ('""' if prose[0][0] == '"' else " ") + "\n" * prose[0].count("\n"), text)
    if re.search(r'(?:^|;)\s*import[\s\\]*"', code, re.IGNORECASE | re.MULTILINE):
        raise ModelError(
            "The Antimony text uses import, and vecssa never opens a file that a model points to. "
            "Paste the imported model into the text."
        )
    if foreign := re.search(r"[^\x00-\x7f]", code):
        line = code.count("\n", 0, foreign.start()) + 1
        raise ModelError(
            f"Line {line} has {foreign[0]!r}, but Antimony is ASCII outside comments and quotes."
        )
    code = code.replace("\\\n", " ")
    for statement in re.split(r"[;\n]", code):
        check_infix(statement)
    _check_submodels(code)
    # libAntimony never sees the word, so it opens no file even where the check above missed one.
    disguise = f"_{secrets.token_hex(8)}"
    text = _IMPORT.sub(rf"\g<0>{disguise}", text) + "\n"
    try:
        result = convert_apart(package, _TRANSLATE, text, "The text is not SBML, nor valid Antimony.")
    except ModelError as error:
        for language, sign in _OTHER_LANGUAGES.items():
            if re.search(sign, code, re.MULTILINE):
                raise ModelError(
                    f"This looks like a model for {language}, which vecssa does not read. Export it as SBML."
                ) from None
        raise ModelError(str(error).replace(disguise, "")) from None
    return result.replace(disguise, "")


def _check_submodels(code: str) -> None:
    """Refuse modules that, by each using the last several times, would flatten to something huge."""
    sizes: dict[str, int] = {}
    current, total = "", 0
    for defined, ended, used in re.findall(
        r"\b(?:model|module)[\s*]+(\w+)|\b(end)\b|\b(\w+)[ \t]*\(|[;\n]", code
    ):
        if defined or ended:
            current = defined
        else:
            added = sizes.get(used, 0) if used else 1
            total += added if used else 0
            sizes[current] = sizes.get(current, 0) + added
        if total > LARGEST_EXPANSION:
            raise ModelError(f"The submodels expand to more than the limit of {LARGEST_EXPANSION:,} parts.")
