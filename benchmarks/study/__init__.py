"""When arrays beat loops. Run ``python -m benchmarks.study``."""
