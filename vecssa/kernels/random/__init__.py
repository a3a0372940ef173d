"""Random numbers, drawn faster than `numpy.random.Generator` draws them."""
