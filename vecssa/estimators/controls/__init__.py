"""Martingale control variates.

On any path, a channel's firings less its integrated propensity is a martingale. So for any weights that are
fixed before the noise that they multiply, the weighted sum of its increments has mean exactly zero, and can be
subtracted from a statistic without bias. Good weights say how much a change in each count, at that time and
state, would change the statistic's expectation.
"""
