"""The density of greatest entropy that has some given moments (thesis section 7.2.1)."""

from __future__ import annotations

import numpy as np

from vecssa.kernels.arrays import Floats

_NODES = 2000


def entropy_cdf(moments: Floats, errors: Floats, places: Floats) -> Floats:
    """The CDF at `places` in [-1, 1], from the means of Legendre polynomials 1, 2, ... and their errors.

    Estimated moments may belong to no density at all. So each is matched only to within about its error, which
    makes the problem strictly convex.
    """
    from scipy.optimize import minimize
    from scipy.special import logsumexp, softmax

    if not np.isfinite([moments, errors]).all():
        return np.full(places.shape, np.nan)
    cuts = np.linspace(-1, 1, _NODES + 1)
    basis = np.polynomial.legendre.legvander((cuts[1:] + cuts[:-1]) / 2, moments.size)[:, 1:]
    slack = errors**2 + 1e-9

    def dual(weights: Floats) -> tuple[float, Floats]:
        exponents = basis @ weights
        value = logsumexp(exponents) - weights @ moments + slack @ weights**2 / 2
        return value, softmax(exponents) @ basis - moments + slack * weights

    def curvature(weights: Floats) -> Floats:
        mass = softmax(basis @ weights)
        centred = basis - mass @ basis
        return centred.T @ (centred * mass[:, None]) + np.diag(slack)

    start = np.zeros(moments.size)
    best = minimize(dual, start, jac=True, hess=curvature, method="trust-exact", options={"gtol": 1e-7}).x
    return np.interp(places, cuts, np.append(0.0, softmax(basis @ best).cumsum()))
