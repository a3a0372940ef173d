"""Stochastic reaction networks to a stated accuracy, in NumPy."""

from vecssa import examples
from vecssa._version import __version__
from vecssa.couplings.common import CommonProcess
from vecssa.couplings.grouped_sampling import GroupedSampling
from vecssa.couplings.independent import Independent
from vecssa.couplings.multi_choice import MultiChoice
from vecssa.couplings.split import SplitPropensity
from vecssa.errors import ModelError, SimulationError, VecssaWarning
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.path_statistics import FirstPassage, Variance
from vecssa.estimators.statistics import TimeAverage
from vecssa.formats import load_model, save_model
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.methods.direct import Direct
from vecssa.methods.hybrid import Deterministic, Hybrid
from vecssa.methods.next_reaction import NextReaction
from vecssa.methods.r_leap import RLeap
from vecssa.methods.reduced import Reduced
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.event import Event
from vecssa.model.grid import Grid
from vecssa.model.model import Model
from vecssa.model.reaction import Reaction
from vecssa.model.space import SpatialModel
from vecssa.results.plots import plot, plot_levels
from vecssa.results.posteriors import to_arviz
from vecssa.results.summary import summary
from vecssa.verbs.couple import couple
from vecssa.verbs.distribution import distribution
from vecssa.verbs.estimate import estimate
from vecssa.verbs.infer import infer
from vecssa.verbs.sensitivity import sensitivity
from vecssa.verbs.simulate import simulate

__all__ = [
    "AdaptiveTauLeap",
    "CommonProcess",
    "Deterministic",
    "Direct",
    "Event",
    "FirstPassage",
    "Grid",
    "GroupedSampling",
    "Hybrid",
    "Independent",
    "Model",
    "ModelError",
    "MultiChoice",
    "Multilevel",
    "NextReaction",
    "RLeap",
    "Reaction",
    "Reduced",
    "SimulationError",
    "SpatialModel",
    "SplitPropensity",
    "TauLeap",
    "TimeAverage",
    "Variance",
    "VecssaWarning",
    "__version__",
    "couple",
    "distribution",
    "estimate",
    "examples",
    "infer",
    "load_model",
    "plot",
    "plot_levels",
    "save_model",
    "sensitivity",
    "simulate",
    "summary",
    "to_arviz",
]
