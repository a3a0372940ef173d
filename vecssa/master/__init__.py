"""The master equation, solved on the states that hold all but a stated share of the probability."""
