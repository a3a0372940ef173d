"""Small probabilities by splitting: particles that are copied as they near an event, and merged as they fall back.

A `pilot` finds an importance function (`importance`) and where particles are of most use (`effort`). Each sample
is then one independent system of `particles`, whose mean is the probability however good or bad those two are.
"""
