"""Paths in which some channels flow as differential equations."""
