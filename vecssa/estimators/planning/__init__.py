"""Choosing how to answer a question, from pilot variances and counted work, and never from a clock."""
