"""Stochastic reaction networks to a stated accuracy, in NumPy."""

from vecssa import examples
from vecssa._version import __version__
from vecssa.couplings.independent import Independent
from vecssa.couplings.split import SplitPropensity
from vecssa.errors import ModelError, SimulationError, VecssaWarning
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.statistics import TimeAverage
from vecssa.formats import load_model, save_model
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.methods.direct import Direct
from vecssa.methods.next_reaction import NextReaction
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.event import Event
from vecssa.model.model import Model
from vecssa.model.reaction import Reaction
from vecssa.verbs.couple import couple
from vecssa.verbs.estimate import estimate
from vecssa.verbs.simulate import simulate

__all__ = [
    "AdaptiveTauLeap",
    "Direct",
    "Event",
    "Independent",
    "Model",
    "ModelError",
    "Multilevel",
    "NextReaction",
    "Reaction",
    "SimulationError",
    "SplitPropensity",
    "TauLeap",
    "TimeAverage",
    "VecssaWarning",
    "__version__",
    "couple",
    "estimate",
    "examples",
    "load_model",
    "save_model",
    "simulate",
]
