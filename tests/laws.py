"""Exact laws to test against, and checks of samples with a stated false-alarm rate."""

import numpy as np
import pytest
from scipy import sparse, stats
from scipy.sparse.linalg import expm_multiply

from vecssa.model.expression import evaluate

FALSE_ALARM = 1e-4


def mostly_slow(cases, quick=1):
    """Cases of a test, of which only the first few are in the quick suite."""
    rest = [case if isinstance(case, tuple) else (case,) for case in cases[quick:]]
    return [*cases[:quick], *(pytest.param(*case, marks=pytest.mark.slow) for case in rest)]


def master_equation(model, time, limits=None, parameters=None):
    """Solve the master equation over every reachable state: ({species: counts}, probabilities).

    `limits` caps some counts. The probability that this loses must be negligible.
    """
    names = list(model.species)
    changes = model.stoichiometry.values.T
    caps = np.array([(limits or {}).get(name, np.inf) for name in names])
    states = [tuple(model.species.values())]
    index = {states[0]: 0}
    entries = []
    done = 0
    while done < len(states):
        frontier = np.array(states[done:])
        values = {**model.parameters, **(parameters or {}), **dict(zip(names, frontier.T * 1.0, strict=True))}
        for channel, change in zip(model.channels, changes, strict=True):
            rates = np.broadcast_to(evaluate(channel.propensity, values), len(frontier))
            for offset in np.flatnonzero(rates > 0):
                source, target = done + offset, frontier[offset] + change
                entries.append((source, source, -rates[offset]))
                if (target <= caps).all():
                    if (key := tuple(target.tolist())) not in index:
                        index[key] = len(states)
                        states.append(key)
                    entries.append((index[key], source, rates[offset]))
        done += len(frontier)
    rows, columns, rates = zip(*entries, strict=True)
    generator = sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2)
    probabilities = expm_multiply(generator * time, np.eye(1, len(states))[0])
    assert probabilities.sum() > 1 - 1e-8, "raise the limits"
    return dict(zip(names, np.array(states).T, strict=True)), probabilities


def exact_law(model, species, time, **options):
    """One species' law at `time`, as a SciPy distribution."""
    counts, probabilities = master_equation(model, time, **options)
    mass = np.bincount(counts[species], np.maximum(probabilities, 0))
    return stats.rv_discrete(values=(np.arange(mass.size), mass / mass.sum()))


def follows(sample, law, false_alarm=FALSE_ALARM):
    """Whether the sample's CDF is within sampling error of `law` at seven quantiles."""
    sample = np.asarray(sample).ravel()
    points = np.unique(law.ppf([0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]))
    low, high = stats.binom.interval(
        1 - false_alarm / points.size, sample.size, np.minimum(law.cdf(points), 1)
    )
    found = (sample[:, None] <= points).sum(axis=0)
    return bool(np.all((low <= found) & (found <= high)))


def same_law(first, second, false_alarm=FALSE_ALARM):
    """Whether two independent samples' CDFs agree within sampling error at seven quantiles."""
    first, second = np.asarray(first).ravel(), np.asarray(second).ravel()
    pooled = np.concatenate([first, second])
    points = np.unique(np.quantile(pooled, [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99], method="lower"))
    one, other, both = ((sample[:, None] <= points).mean(axis=0) for sample in (first, second, pooled))
    error = np.sqrt(both * (1 - both) * (1 / first.size + 1 / second.size))
    return bool(np.all(np.abs(one - other) <= stats.norm.isf(false_alarm / (2 * points.size)) * error))


def agrees(value, truth, standard_error, false_alarm=FALSE_ALARM):
    """Whether every value is within sampling error of its truth."""
    gap = np.abs(np.asarray(value) - np.asarray(truth))
    return bool(np.all(gap <= stats.norm.isf(false_alarm / (2 * gap.size)) * np.asarray(standard_error)))


def has_mean(sample, truth, false_alarm=FALSE_ALARM):
    sample = np.asarray(sample).ravel()
    return agrees(sample.mean(), truth, sample.std(ddof=1) / np.sqrt(sample.size), false_alarm)
