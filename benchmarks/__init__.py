"""Measurements behind the evidence page. Run ``python -m benchmarks --help``."""
