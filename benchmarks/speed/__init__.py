"""The speed and memory targets. Run ``python -m benchmarks.speed``."""
