"""Timings and long runs. Each module is a command: python -m benchmarks.<name> --help."""
