"""Ways to answer a question. A strategy is a function of the `Facts` and the `Budget`.

It gives a `Bid`, or a clause that says why it makes none, or None if it has nothing to add. To add one, write it
in a file here, and give it a place in `planner.STRATEGIES`.
"""
