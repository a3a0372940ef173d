"""The common-process coupling (thesis Algorithms 5.1 to 5.4, 6.2 and 6.3), with a loop for each kind of pair.

Why each side keeps its law: a side reads pieces of Poisson process, and every piece is drawn after its length
is fixed. Pieces may be added or withheld for any reason that lies in the past, but none is ever thrown away
because of what it holds.
"""
