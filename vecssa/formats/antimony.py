"""Antimony to SBML, through libAntimony."""

from __future__ import annotations

import re
import subprocess
import sys
from pathlib import Path

from vecssa.errors import ModelError, require
from vecssa.formats.document import LARGEST_EXPANSION, check_infix

PATIENCE = 120  # seconds

# libAntimony keeps global state and can crash on bad input, so it gets a process of its own.
_TRANSLATOR = """
import sys
sys.path.append(sys.argv[1])
import antimony
failed = antimony.loadAntimonyString(sys.stdin.read()) < 0
sbml = None if failed else antimony.getSBMLString(antimony.getMainModuleName())
sys.stdout.write(sbml or antimony.getLastError())
sys.exit(0 if sbml else 3)
"""
_PROSE = re.compile(r'```.*?(?:```|\Z)|/\*.*?(?:\*/|\Z)|(?://|#)[^\n]*|"[^"\n]*"', re.DOTALL)
_IMPORT = re.compile(r"\bimport\b", re.IGNORECASE)
_TYPOGRAPHY = str.maketrans({"\u00a0": " ", "\u202f": " ", "\u200b": "", "\ufeff": "", "−": "-", "→": "->"})


def to_sbml(text: str) -> str:
    """The main model of some Antimony text, with its submodels flattened."""
    package = require("antimony", "sbml", "Reading Antimony")
    text = text.translate(_TYPOGRAPHY)
    code = _PROSE.sub(" ", text).replace("\\\n", " ")
    if _IMPORT.search(code):
        raise ModelError(
            "The Antimony text uses import, and vecssa never opens a file that a model points to. "
            "Paste the imported model into the text."
        )
    for statement in re.split(r"[;\n]", code):
        check_infix(statement)
    _check_submodels(code)
    # The word is left only in comments and strings. Spoil it, in case libAntimony ends one elsewhere.
    text = _IMPORT.sub(r"\g<0>_", text) + "\n"
    folder = Path(str(package.__file__)).parent.parent
    command = [sys.executable, "-I", "-X", "utf8", "-c", _TRANSLATOR, str(folder)]
    try:
        done = subprocess.run(command, input=text.encode(), capture_output=True, timeout=PATIENCE)
    except subprocess.TimeoutExpired:
        raise ModelError(f"libAntimony did not finish reading the text in {PATIENCE} seconds.") from None
    output = done.stdout.decode(errors="replace")
    if done.returncode == 0:
        return output
    if done.returncode == 3:
        raise ModelError(f"The text is not SBML, nor valid Antimony. {' '.join(output.split())[:500]}")
    last_words = done.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    raise ModelError(f"libAntimony failed on this text (status {done.returncode}). {last_words}".strip())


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
