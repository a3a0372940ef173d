"""Recording what was asked for from paths as they run."""
