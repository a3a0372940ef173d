"""Exact paths: one reaction at a time, in every lane at once."""
