"""What a reader can work out from a folder that is released with `min_cell = 11`.

    python -m benchmarks.checks.disclosure [FAMILY ...] [--seeds 0-19] [--clean] [--keep DIR]

It runs seeded random jobs on synthetic data, audits each with `tests/disclosure`, and prints every
leak with the released figures that give it away. It also counts the figures that are hidden
although their row has no small cell, outside densities. The exit status is 1 if there is a leak.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from tests.disclosure.audit import KINDS, find_leaks, hidden_beyond, outside_densities, small_rows
from tests.disclosure.jobs import FAMILIES, released


def _arguments() -> argparse.Namespace:
    kinds = "\n".join(f"{kind}: {meaning}" for kind, meaning in KINDS.items())
    parser = argparse.ArgumentParser(
        description=__doc__, epilog=kinds, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("families", nargs="*", help=f"any of {', '.join(FAMILIES)}")
    parser.add_argument("--seeds", default="0-19", help="one seed, or the first and the last")
    parser.add_argument("--clean", action="store_true", help="run jobs that have no small cell")
    parser.add_argument("--keep", type=Path, help="keep each job, run and release in this folder")
    parser.add_argument("--most", type=int, help="the most leaks of each kind to print for a job")
    arguments = parser.parse_args()
    if unknown := set(arguments.families) - set(FAMILIES):
        parser.error(f"There is no family {min(unknown)!r}. Choose from {', '.join(FAMILIES)}.")
    return arguments


def main() -> int:
    arguments = _arguments()
    first, _, last = arguments.seeds.partition("-")
    totals = {family: Counter[str]() for family in arguments.families or FAMILIES}
    for family, total in totals.items():
        for seed in range(int(first), int(last or first) + 1):
            folder = arguments.keep and arguments.keep / f"{family}-{seed}"
            _, ledger, release, unread = released(family, seed, arguments.clean, folder)
            leaks, (others, hidden) = find_leaks(ledger, release), hidden_beyond(ledger, release)
            counts = Counter(leak.kind for leak in leaks)
            safe, lost = outside_densities(others), outside_densities(hidden)
            print(
                f"== {family}, seed {seed}: {len(small_rows(ledger))} small rows, leaks "
                f"{dict(counts)}. Of {safe} other figures, {lost} are hidden: "
                f"{dict(hidden.most_common(None if arguments.clean else 4))}"
            )
            if unread:
                print(f"The audit does not know, or cannot find: {', '.join(unread)}")
            for kind in KINDS:
                for leak in [leak for leak in leaks if leak.kind == kind][: arguments.most]:
                    print(f"{family} {seed} {leak.describe()}", flush=True)
            total.update(counts, jobs=1, leaky=bool(leaks), others=safe, hidden=lost)
    print(f"\n| Family | Jobs | With a leak | {' | '.join(KINDS)} | Other figures hidden |")
    print("| --- " * (4 + len(KINDS)) + "|")
    for family, total in totals.items():
        cells = [family, *(total[key] for key in ("jobs", "leaky", *KINDS))]
        print(f"| {' | '.join(map(str, cells))} | {total['hidden'] / total['others']:.1%} |")
    return int(any(total["leaky"] for total in totals.values()))


if __name__ == "__main__":
    sys.exit(main())
