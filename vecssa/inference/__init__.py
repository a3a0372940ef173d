"""Fitting models to data: priors and proposals, ABC by levels of falling tolerance, and likelihoods."""
