"""What a new method, coupling or statistic subclasses, and what it is handed.

Examples
--------
A leap that takes about `events` reactions at a time. Every verb, coupling and ladder accepts it.

>>> from dataclasses import dataclass
>>> import vecssa as vs
>>> from vecssa.extend import PoissonLeap
>>> @dataclass(frozen=True, repr=False)
... class EvenLeap(PoissonLeap):
...     events: float
...     def next_refresh(self, network, state, rates, now):
...         return now + self.events / rates.sum(axis=0)
>>> vs.simulate(vs.examples.michaelis_menten(), 10, method=EvenLeap(20), paths=10, seed=1).attrs["method"]
'EvenLeap(events=20)'
"""

from vecssa.couplings.base import Coupling, Side
from vecssa.estimators.record import Record, Want
from vecssa.estimators.statistics import Probe, Statistic, View
from vecssa.kernels.exact.stepper import Stepper
from vecssa.kernels.network.network import Network
from vecssa.kernels.observe.observers import Observer
from vecssa.kernels.run import Run, RunStats
from vecssa.methods.base import ExactMethod, Method, PoissonLeap

__all__ = [
    "Coupling",
    "ExactMethod",
    "Method",
    "Network",
    "Observer",
    "PoissonLeap",
    "Probe",
    "Record",
    "Run",
    "RunStats",
    "Side",
    "Statistic",
    "Stepper",
    "View",
    "Want",
]
