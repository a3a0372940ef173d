"""Rare events that a sample may have missed, though the model shows that they can happen.

Snapshots of the first paths say what has seldom or never happened. Each such hazard is then forced on a few lanes,
to see how far it would move the answer, and the interval allows for that until the samples have shown it.
"""
