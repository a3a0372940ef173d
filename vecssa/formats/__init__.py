"""SBML and Antimony, to and from a Model."""

from vecssa.formats.load import load_model
from vecssa.formats.save import save_model

__all__ = ["load_model", "save_model"]
