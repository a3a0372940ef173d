"""The thesis's pseudo-code as scalar Python that makes one path at a time, for `study` to time.

No other verb uses it. To keep the comparison fair the loops use lists and local names, refresh only the
propensities that a firing changes, and call formulas that are compiled as a person would write them out.
"""
