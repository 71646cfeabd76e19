"""Checks many random programs: `python -m tests.compiler.campaign [FIRST [COUNT]]`."""

import argparse
import collections
import sys
import traceback

import jax

from tests.compiler.programs import check


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=2000, help="how many programs")
    options = parser.parse_args()
    counts = collections.Counter()
    for done, seed in enumerate(range(options.first, options.first + options.count), 1):
        try:
            counts += check(seed)
        except Exception as error:
            counts["failures"] += 1
            place = traceback.extract_tb(error.__traceback__)[-1]
            print(f"seed {seed}: {type(error).__name__} in {place.name}: {error}", flush=True)
        if done % 20 == 0 or done == options.count:
            print(f"to seed {seed}:", ", ".join(f"{n} {k}" for k, n in counts.items()), flush=True)
            jax.clear_caches()  # or the process would run out of memory mappings
    return 1 if counts["failures"] else 0


if __name__ == "__main__":
    sys.exit(main())
