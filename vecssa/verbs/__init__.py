"""The public functions. Input is checked here, once, and results become Datasets here."""
