"""The problems and the rival solvers of scripts/benchmark.py."""
