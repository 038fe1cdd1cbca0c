"""Small games written in other ways, which must keep their equilibria and verdicts."""

from benchmarks.runner import main
from testbed.respellings import play

if __name__ == "__main__":
    main(__doc__, play, games=6_000, time_limit=10)
