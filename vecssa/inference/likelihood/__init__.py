"""The likelihood of data under a law of measurement, and the posterior that it gives."""
