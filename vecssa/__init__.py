"""Stochastic reaction networks to a stated accuracy, in NumPy."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING, Any

from vecssa import examples, extend
from vecssa._version import __version__
from vecssa.couplings.builtin import CommonProcess, GroupedSampling, Independent, MultiChoice, SplitPropensity
from vecssa.errors import ModelError, SimulationError, VecssaWarning
from vecssa.estimators.between_paths import Covariance, Derived, Joint, Quantile, Variance
from vecssa.estimators.multilevel import Multilevel
from vecssa.estimators.path_statistics import FirstPassage, Maximum, Minimum, Reached, TimeOfMaximum
from vecssa.estimators.statistics import TimeAverage
from vecssa.methods.adaptive_tau_leap import AdaptiveTauLeap
from vecssa.methods.direct import Direct
from vecssa.methods.hybrid import Deterministic, Hybrid
from vecssa.methods.master_equation import MasterEquation
from vecssa.methods.next_reaction import NextReaction
from vecssa.methods.partitioned_leap import PartitionedLeap
from vecssa.methods.r_leap import RLeap
from vecssa.methods.reduced import Reduced
from vecssa.methods.splitting import Splitting
from vecssa.methods.tau_leap import TauLeap
from vecssa.model.event import Event
from vecssa.model.graph import Graph
from vecssa.model.grid import Grid
from vecssa.model.model import Model
from vecssa.model.reaction import Reaction
from vecssa.model.space import SpatialModel
from vecssa.model.table import Table

if TYPE_CHECKING:
    from vecssa.formats import load_model, save_model
    from vecssa.results.plots import plot, plot_levels
    from vecssa.results.posteriors import to_arviz
    from vecssa.results.summary import summary
    from vecssa.verbs.couple import couple
    from vecssa.verbs.distribution import distribution
    from vecssa.verbs.estimate import estimate
    from vecssa.verbs.infer import infer
    from vecssa.verbs.likelihood import likelihood
    from vecssa.verbs.sensitivity import sensitivity
    from vecssa.verbs.simulate import simulate
    from vecssa.verbs.study import study

# Imported on first use, so that `import vecssa` is quick.
_ON_FIRST_USE = {
    "load_model": "vecssa.formats",
    "save_model": "vecssa.formats",
    "plot": "vecssa.results.plots",
    "plot_levels": "vecssa.results.plots",
    "to_arviz": "vecssa.results.posteriors",
    "summary": "vecssa.results.summary",
    "couple": "vecssa.verbs.couple",
    "distribution": "vecssa.verbs.distribution",
    "estimate": "vecssa.verbs.estimate",
    "infer": "vecssa.verbs.infer",
    "likelihood": "vecssa.verbs.likelihood",
    "sensitivity": "vecssa.verbs.sensitivity",
    "simulate": "vecssa.verbs.simulate",
    "study": "vecssa.verbs.study",
}

__all__ = [
    "AdaptiveTauLeap",
    "CommonProcess",
    "Covariance",
    "Derived",
    "Deterministic",
    "Direct",
    "Event",
    "FirstPassage",
    "Graph",
    "Grid",
    "GroupedSampling",
    "Hybrid",
    "Independent",
    "Joint",
    "MasterEquation",
    "Maximum",
    "Minimum",
    "Model",
    "ModelError",
    "MultiChoice",
    "Multilevel",
    "NextReaction",
    "PartitionedLeap",
    "Quantile",
    "RLeap",
    "Reached",
    "Reaction",
    "Reduced",
    "SimulationError",
    "SpatialModel",
    "SplitPropensity",
    "Splitting",
    "Table",
    "TauLeap",
    "TimeAverage",
    "TimeOfMaximum",
    "Variance",
    "VecssaWarning",
    "__version__",
    "couple",
    "distribution",
    "estimate",
    "examples",
    "extend",
    "infer",
    "likelihood",
    "load_model",
    "plot",
    "plot_levels",
    "save_model",
    "sensitivity",
    "simulate",
    "study",
    "summary",
    "to_arviz",
]


def __getattr__(name: str) -> Any:
    if name not in _ON_FIRST_USE:
        raise AttributeError(f"module 'vecssa' has no attribute {name!r}")
    return globals().setdefault(name, getattr(_import_module(_ON_FIRST_USE[name]), name))


def __dir__() -> list[str]:
    return __all__
