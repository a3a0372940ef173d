"""Stochastic reaction networks to a stated accuracy, in NumPy."""

from vecssa import examples
from vecssa._version import __version__
from vecssa.errors import ModelError, SimulationError, VecssaWarning
from vecssa.model.event import Event
from vecssa.model.model import Model
from vecssa.model.reaction import Reaction

__all__ = [
    "Event",
    "Model",
    "ModelError",
    "Reaction",
    "SimulationError",
    "VecssaWarning",
    "__version__",
    "examples",
]
