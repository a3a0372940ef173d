"""Approximate Bayesian computation: priors, distances, proposals, and levels of falling tolerance."""
