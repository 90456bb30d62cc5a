"""Read known traces from random combinations of forms, and count the outcomes.

Run `python -m benchmarks.reading_forms`. The reader may return the trace or refuse, and the exit
status is 1 if it ever returns another.
"""

import argparse
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.readers.random_logs import outcome


def main() -> int:
    """Print each wrong answer with its seed, and then the counts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--logs", type=int, default=20_000)
    parser.add_argument("--refusals", action="store_true", help="print each refusal too")
    args = parser.parse_args()
    counts: Counter[str] = Counter()
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(args.first, args.first + args.logs):
            found = outcome(seed, Path(folder))
            counts[kind := found.partition(":")[0]] += 1
            if kind == "WRONG" or (kind == "refused" and args.refusals):
                print(seed, found, flush=True)
    print(dict(counts))
    return int("WRONG" in counts)


if __name__ == "__main__":
    sys.exit(main())
