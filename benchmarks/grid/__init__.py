"""The grid of coverage, which `benchmarks/coverage.py` runs."""
