"""Leaping paths: many reactions at a time, at frozen propensities."""
