"""Seeds, workers, progress and deadlines."""
