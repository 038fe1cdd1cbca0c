"""The command line that the long runs of seeded trials share."""

import argparse
import time
import traceback
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial

from testbed.trial import Trial

Play = Callable[..., Trial]  # takes a seed, `say`, and `time_limit` if the run has one
CHUNK = 12  # seeds handed to a worker at once; neighbours may share work


def attempt(play: Play, seed: int) -> tuple[Trial, float]:
    """The trial of this seed, and the seconds that it took."""
    began = time.perf_counter()
    try:
        trial = play(seed)
    except Exception:
        trial = Trial("crash", [traceback.format_exc(limit=-3)])
    return trial, time.perf_counter() - began


def print_endings(trials: list[Trial]) -> None:
    print("\n| ending | games |\n|---|---|")
    for ending, number in Counter(trial.ending for trial in trials).most_common():
        print(f"| {ending} | {number:,} |")


def print_shares(trials: list[Trial]) -> None:
    groups = defaultdict(list)
    counted = [trial for trial in trials if trial.shares]
    for trial in counted:
        groups[trial.group].append(trial)
    if not counted:
        return
    names = list(counted[0].shares)
    print(f"\n| | games | {' | '.join(names)} |\n|---|---|{'---|' * len(names)}")
    for group, members in [*sorted(groups.items()), ("all", counted)]:
        shares = [sum(trial.shares[name] for trial in members) / len(members) for name in names]
        print(f"| {group} | {len(members):,} | {' | '.join(f'{s:.1%}' for s in shares)} |")


def main(description: str, play: Play, games: int, time_limit: float | None = None) -> None:
    """Play the seeds that the command line names, and exit with 1 if any has a fault."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--games", type=int, default=games)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--show", type=int, metavar="SEED", help="print this one game in full")
    parser.add_argument("--verbose", action="store_true", help="list the unproved games too")
    if time_limit is not None:
        parser.add_argument("--time-limit", type=float, default=time_limit, help="for one solve")
    args = parser.parse_args()
    if time_limit is not None:
        play = partial(play, time_limit=args.time_limit)

    if args.show is not None:
        trial = play(args.show, say=print)
        print(f"\nEnding: {trial.ending}", *(f"FAULT: {f}" for f in trial.faults), sep="\n")
        raise SystemExit(bool(trial.faults))

    seeds, trials = range(args.first_seed, args.first_seed + args.games), []
    with ProcessPoolExecutor(args.workers) as pool:
        played = pool.map(partial(attempt, play), seeds, chunksize=CHUNK)
        for seed, (trial, seconds) in zip(seeds, played, strict=True):
            trials.append(trial)
            if trial.faults or (args.verbose and not trial.settled):
                about = ", ".join(filter(None, [trial.group, f"{seconds:.1f} s"]))
                print(f"seed {seed} ({about}): {trial.ending}", *trial.faults, sep="\n    ")
    print_endings(trials)
    print_shares(trials)
    faulty = sum(bool(trial.faults) for trial in trials)
    print(f"\n{faulty} of {args.games:,} were false, withdrawn, refused or crashed.")
    raise SystemExit(faulty > 0)
