"""The coupling to use when none is named."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

from vecssa.couplings.base import Coupling
from vecssa.couplings.common import CommonProcess
from vecssa.couplings.split import SplitPropensity
from vecssa.errors import ModelError
from vecssa.kernels.network.network import Network
from vecssa.methods.base import Method
from vecssa.methods.simplified import Simplified


def default_coupling(methods: Sequence[Method], network: Network) -> Coupling:
    """The first coupling that can join every neighbouring two of `methods`."""
    refusals = []
    couplings: list[Coupling] = [SplitPropensity(), CommonProcess()]
    if any(isinstance(method, Simplified) for method in methods):
        couplings.reverse()  # the noise of fast channels averages out of an integrated propensity
    for coupling in couplings:
        try:
            for coarse, fine in pairwise(methods):
                coupling.check(coarse, fine, network)
        except ModelError as refusal:
            refusals.append(refusal)
        else:
            return coupling
    raise refusals[0]
