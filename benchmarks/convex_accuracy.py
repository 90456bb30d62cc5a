"""How many instances the cvxpy method gets right and proves, and in how many attempts.

    python -m benchmarks.convex_accuracy [--quick] [references] [seeded] [family]

The references have known optima. The seeded instances span µW to W, frames of 1 ms to 1 h and −20
to 50 dB, with every shipped loss model, and half are real nodes; their rules bind. The family is
`tests/convex/rule_family.py`, with traffic from 1e-12 of what the link could send.
"""

import argparse
import sys
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import lcopt
from tests.convex import rule_family
from tests.convex.random_rules import ruled_instance
from tests.convex.rule_family import Problem
from tests.instances import NODES, REFERENCES

#: A name, and a problem whose optimum is NaN if it is not known.
Case = tuple[Any, Problem]


def references(count: int) -> Iterator[Case]:
    """Yield the feasible reference instances, at most `count` from each file."""
    for case in list(REFERENCES.values())[:count]:
        yield case.name, Problem(case.link, case.harvest, {}, case.lower)
    for node in list(NODES.values())[:count]:
        if node.bits is not None:
            options = {"constraints": node.constraints}
            yield node.name, Problem(node.link, node.harvest, options, node.bits)


def seeded(count: int) -> Iterator[Case]:
    """Yield seeded instances under seeded rules, leaving out links that can send nothing."""
    for seed in range(min(count, 300)):
        if case := ruled_instance(seed, real_node=seed % 2 == 1):
            yield seed, Problem(*case, float("nan"))


def family(count: int) -> Iterator[Case]:
    """Yield the problems whose optimum follows from a formula."""
    for seed in range(count):
        name, problem = rule_family.problem(seed)
        yield f"{seed}, {name}", problem


def tally(title: str, cases: Iterable[Case]) -> int:
    """Print the certified cases by their attempts and name all others. Return the wrong ones."""
    attempts: Counter[int] = Counter()
    missed = wrong = 0
    for name, known in cases:
        try:
            solution = lcopt.solve(known.link, known.harvest, "cvxpy", **known.options)
            fault = rule_family.fault_in(solution, known)
            doubt = None if solution.certified else f"gap {solution.gap:.1e}"
        except lcopt.SolverError as error:
            fault, doubt = None, str(error)
        except lcopt.LcoptError as error:
            fault, doubt = str(error), None
        if fault or doubt:
            missed, wrong = missed + 1, wrong + bool(fault)
            print(f"  {name}: {'WRONG: ' + fault if fault else doubt}", flush=True)
        else:
            attempts[len(solution.attempts)] += 1
    right, counts = attempts.total(), dict(sorted(attempts.items()))
    print(f"{title}: {right} of {right + missed} certified, {wrong} wrong; by attempts {counts}")
    return wrong


def main() -> None:
    """Run the sets that are named, or all; fail if any answer is wrong."""
    sets = {"references": references, "seeded": seeded, "family": family}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sets", nargs="*", help=", ".join(sets))
    parser.add_argument("--quick", action="store_true", help="10 of each")
    args = parser.parse_args()
    warnings.simplefilter("ignore", lcopt.UncertifiedWarning)
    count = 10 if args.quick else 2000
    wrong = sum(tally(name, sets[name](count)) for name in args.sets or sets)
    sys.exit(wrong > 0)


if __name__ == "__main__":
    main()
