"""`load_model`: from a file or text, through SBML, to a Model."""

from __future__ import annotations

import os
from collections.abc import Mapping

from vecssa.errors import ModelError, shorten, warn
from vecssa.formats.amounts import check_choice
from vecssa.formats.antimony import to_sbml
from vecssa.formats.document import read_document
from vecssa.formats.network import Translation
from vecssa.formats.source import read_source
from vecssa.model.model import Model


def load_model(
    path_or_text: str | bytes | os.PathLike[str],
    *,
    amounts: str | float = "auto",
    parameters: Mapping[str, float] | None = None,
) -> Model:
    """Read a model from SBML (Levels 1 to 3) or Antimony.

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

    Examples
    --------
    >>> model = load_model("X => ; k * X; X = 100; k = 0.5")
    >>> dict(model.species), dict(model.parameters)
    ({'X': 100}, {'k': 0.5})
    """
    amounts = check_choice(amounts)
    if not isinstance(parameters, Mapping | None):
        raise ModelError(f"parameters must be a dict from names to values, not {shorten(parameters)}.")
    text, path = read_source(path_or_text)
    try:
        document = read_document(text if text.lstrip().startswith("<") else to_sbml(text))
        translation = Translation(document.getModel(), amounts, parameters or {})
        model = translation.model(default_name=path.name.partition(".")[0] if path else None)
    except ModelError as error:
        if path is None:
            raise
        raise ModelError(f"Cannot load {path.name}. {error}") from None
    for doubt in translation.doubts:
        warn(doubt)
    return model
