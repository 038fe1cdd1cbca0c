"""Interval bounds on formulas and their derivatives, against mpmath over the range of floats."""

from benchmarks.runner import main
from testbed.enclosures import play

if __name__ == "__main__":
    main(__doc__, play, games=10_000)
