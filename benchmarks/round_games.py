"""Games in round numbers, with optima on thresholds and caps, judged by Pyomo's own evaluation."""

from benchmarks.runner import main
from testbed.round_games import play

if __name__ == "__main__":
    main(__doc__, play, games=10_000, time_limit=5)
