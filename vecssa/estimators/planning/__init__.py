"""Choosing how to answer a question, from pilot variances and counted work, and never from a clock.

`Facts` says what is known of the question. Each strategy looks at them, runs what pilots the `Budget` allows, and
makes a `Bid` or says why not. The cheapest bid's `Plan` is carried out.
"""
