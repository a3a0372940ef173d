"""The speed and memory targets of simulation. Run ``python -m benchmarks.speed``."""
