"""A model bound to one call: its compiled kinetics, where its molecules move, and its events."""
