"""How many seeded instances the cvxpy method proves, and in how many attempts.

    python -m benchmarks.convex_accuracy [--count 1000] [--quick]

The instances span µW to W, frames of 1 ms to 1 h and −20 to 50 dB, with every shipped loss model.
Each is solved as it is, and again under seeded rules and objectives; each reference, under a rule
that does not bind. Links that can send nothing need no attempt, and get no seeded rules.
"""

import argparse
import warnings
from collections import Counter
from collections.abc import Iterable
from typing import Any

import lcopt
from tests.convex.random_rules import ruled_instance
from tests.instances import REFERENCES, random_instance

Case = tuple[Any, lcopt.Link, Any, dict[str, Any]]


def tally(title: str, cases: Iterable[Case]) -> None:
    """Print the certified cases by their number of attempts, and name all others."""
    attempts: Counter[int] = Counter()
    missed = []
    for name, link, harvest, options in cases:
        try:
            solution = lcopt.solve(link, harvest, "cvxpy", **options)
        except lcopt.LcoptError as error:
            missed.append(f"{name}: {error}")
            continue
        known = REFERENCES.get(name)
        if known and abs(solution.bits - known.upper) > 1e-6 * known.upper:
            missed.append(f"{name}: {solution.bits:.9g} bits, not {known.upper:.9g}")
        elif solution.certified:
            attempts[len(solution.attempts)] += 1
        else:
            missed.append(f"{name}: gap {solution.gap:.1e}")
    total = attempts.total() + len(missed)
    counts = dict(sorted(attempts.items()))
    print(f"{title}: {attempts.total()} of {total} certified; by attempts {counts}")
    for line in missed:
        print(f"  {line}")


def main() -> None:
    """Run the reference set and the seeded instances."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=1000, help="the number of seeds")
    parser.add_argument("--quick", action="store_true", help="10 seeds and 10 references")
    args = parser.parse_args()
    seeds = range(10 if args.quick else args.count)
    references = list(REFERENCES.values())[: 10 if args.quick else None]
    warnings.simplefilter("ignore", lcopt.UncertifiedWarning)
    tally("references", ((case.name, case.link, case.harvest, {}) for case in references))
    slack = {"constraints": {"slack": lambda v: v.layer_bits >= -1}}
    tally("references, slack rule", ((c.name, c.link, c.harvest, slack) for c in references))
    tally("seeded", ((s, *random_instance(s, any_losses=s % 3 == 0), {}) for s in seeds))
    tally("under rules", ((s, *case) for s in seeds if (case := ruled_instance(s))))


if __name__ == "__main__":
    main()
