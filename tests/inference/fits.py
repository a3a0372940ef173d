"""Small models whose likelihoods and posteriors are known, by closed forms or a dense forward algorithm."""

import numpy as np
from scipy import stats
from scipy.linalg import expm

import vecssa as vs
from tests.laws import agrees

R = vs.Reaction
BIRTHS = vs.Model({"X": 0}, [R("-> X", rate="k", name="birth")], {"k": 5})
POOL = vs.Model({"X": 4}, [R("-> X", rate="k", name="birth"), R("X ->", rate="g")], {"k": 5, "g": 0.5})
CASES = {"day": [1, 2, 3, 4], "cases": [3, 1, 4, 2]}
REPORTED = {"cases": "binomial(increment(firings(birth)), rho)"}
COUNTS = np.arange(80)


def pool_likelihood(times, densities, k=5.0, g=0.5, first=COUNTS == 4):
    """Of one path of `POOL`. Each of `densities` is that of a row, for each of `COUNTS`."""
    generator = np.diag(np.full(COUNTS.size - 1, k), -1) + np.diag(g * COUNTS[1:], 1)
    generator -= np.diag(generator.sum(axis=0))
    law = first * 1.0
    for gap, density in zip(np.diff(times, prepend=0), densities, strict=True):
        law = density * (expm(generator * gap) @ law)
    return np.log(law.sum())


def holds(result, truth):
    """Whether a log-likelihood is within its bound, or within sampling error, of the truth."""
    solved = result["filters"] == 0
    error = np.where(
        solved, result["half_width"] / 3 + 1e-9, 1.3 * result["standard_error"]
    )  # for few filters
    return bool(result["converged"].all()) and agrees(result["log_likelihood"], truth, error)


def has_law(posterior, name, law):
    """Whether the weighted draws have the law's quantiles, to within what their effective size allows."""
    shares = np.array([0.05, 0.25, 0.5, 0.75, 0.95])
    found = [float(posterior["weight"] @ (posterior[name] <= each)) for each in law.ppf(shares)]
    return agrees(
        found, shares, 1.2 * np.sqrt(shares * (1 - shares) / float(posterior["effective_sample_size"]))
    )


def gamma(shape, rate):
    return stats.gamma(shape, scale=1 / rate)
