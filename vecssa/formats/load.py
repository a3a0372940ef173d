"""`load_model`: from a file or text to a Model."""

from __future__ import annotations

import os
from collections.abc import Mapping

import numpy as np

from vecssa.errors import ModelError, shorten, warn
from vecssa.formats.amounts import check_choice
from vecssa.formats.antimony import to_sbml
from vecssa.formats.bionetgen.network import NetTranslation
from vecssa.formats.bionetgen.syntax import is_bionetgen
from vecssa.formats.document import read_document
from vecssa.formats.names import some
from vecssa.formats.network import Translation
from vecssa.formats.powers import check_overdraws, with_falling_factorials
from vecssa.formats.source import read_source
from vecssa.model.model import Model


def load_model(
    path_or_text: str | bytes | os.PathLike[str],
    *,
    amounts: str | float = "auto",
    parameters: Mapping[str, float] | None = None,
    falling_factorials: bool = False,
) -> Model:
    """Read a model from SBML (Levels 1 to 3), Antimony, a BioNetGen network or a COMBINE archive.

    A feature that vecssa cannot simulate is refused by name. Nothing that a file points to is ever opened.
    Choices made on the way are listed in the model's `notes`.

    Parameters
    ----------
    path_or_text : str, bytes or path
        A file, which may be gzipped, or the text of a model. The format is told from the content.
    amounts : {"auto", "counts", "moles"} or float
        What the file's amounts are. "auto" reads whole numbers as molecule counts and converts true moles,
        with a warning that says which. A number is the molecules in one unit of amount.
    parameters : mapping, optional
        Values that replace the file's own before anything is derived from them. Use it for compartment
        sizes, and for parameters that set initial amounts, which a later call cannot change.
    falling_factorials : bool
        Whether to read a law written for concentrations as one for counts: ``k * A * A`` as
        ``k * A * (A - 1)`` in a reaction that takes two of A, and so on for more.

    Examples
    --------
    >>> import vecssa as vs
    >>> model = vs.load_model("X => ; k * X; X = 100; k = 0.5")
    >>> dict(model.species), dict(model.parameters)
    ({'X': 100}, {'k': 0.5})
    >>> vs.load_model("2 A => ; k * A^2; A = 5; k = 1", falling_factorials=True).reactions[0].propensity
    'k * A * (A - 1)'
    """
    amounts = check_choice(amounts)
    if not isinstance(parameters, Mapping | None):
        raise ModelError(f"parameters must be a dict from names to values, not {shorten(parameters)}.")
    if not isinstance(falling_factorials, bool | np.bool_):
        raise ModelError(f"falling_factorials must be True or False, not {shorten(falling_factorials)}.")
    text, path, notes = read_source(path_or_text)
    try:
        translation = _translation(text, amounts, parameters or {})
        model = translation.model(default_name=path.name.partition(".")[0] if path else None)
        if falling_factorials:
            reactions, changed = with_falling_factorials(model)
            if changed:
                note = f"Powers were read as falling factorials in {some(changed)}."
                model = model.replace(reactions=reactions, notes=[note, *model.notes])
    except ModelError as error:
        if path is None:
            raise
        raise ModelError(f"Cannot load {path.name}. {error}") from None
    doubts, remarks = check_overdraws(model)
    for doubt in (*translation.doubts, *doubts):
        warn(doubt)
    notes += [*doubts, *remarks]
    return model.replace(notes=[*notes, *model.notes]) if notes else model


def _translation(
    text: str, amounts: str | float, parameters: Mapping[str, float]
) -> Translation | NetTranslation:
    if not text.lstrip().startswith("<"):
        if is_bionetgen(text):
            return NetTranslation(text, amounts, parameters)
        text = to_sbml(text)
    return Translation(read_document(text), amounts, parameters)
