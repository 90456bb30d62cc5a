"""Solve seeded real nodes by the fast method and by cvxpy, with and without rules, and compare."""

import argparse
import warnings
from typing import Any

import lcopt
from tests.instances import random_limits, random_node


def _answer(method: str, link: lcopt.Link, harvest: Any, keywords: dict[str, Any]) -> Any:
    try:
        with warnings.catch_warnings(action="ignore", category=lcopt.UncertifiedWarning):
            return lcopt.solve(link, harvest, method, **keywords)
    except lcopt.LcoptError as error:
        return error


def disagreement(seed: int, with_rules: bool) -> str | None:
    """Return how the methods differ on an instance, or what one of them leaves unproven."""
    link, harvest = random_node(seed, 12)
    alive = isinstance(_answer("fast", link, harvest, {}), lcopt.Solution)
    keywords = random_limits(seed, link, harvest) if with_rules and alive else {}
    fast, conic = (_answer(method, link, harvest, keywords) for method in ("fast", "cvxpy"))
    for name, answer in (("fast", fast), ("cvxpy", conic)):
        if not (isinstance(answer, lcopt.InfeasibleError) or getattr(answer, "certified", False)):
            return f"{name} proves nothing: {getattr(answer, 'gap', answer)}"
    if type(fast) is not type(conic):
        return f"CONTRADICTION in feasibility: {fast} against {conic}"
    if isinstance(fast, lcopt.InfeasibleError):
        return None if fast.frame == conic.frame else f"frames {fast.frame} and {conic.frame}"
    scale = max(abs(fast.objective), abs(conic.objective), fast.bits if fast.reason else 0.0)
    if abs(fast.objective - conic.objective) > 1.01e-6 * scale:
        return f"CONTRADICTION in the objective: {fast.objective} against {conic.objective}"
    return None


def main() -> None:
    """Print every disagreement, and exit with 1 if two proofs contradict each other."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=2_000)
    parser.add_argument("--quick", action="store_true", help="5 instances only")
    args = parser.parse_args()
    count, contradicted = 5 if args.quick else args.count, False
    for with_rules in (False, True):
        agreed = 0
        for seed in range(count):
            if found := disagreement(seed, with_rules):
                print(f"seed {seed}: {found}", flush=True)
                contradicted |= found.startswith("CONTRADICTION")
            agreed += not found
        print(f"{'With' if with_rules else 'Without'} rules, {agreed:,} of {count:,} agree.")
    raise SystemExit(contradicted)


if __name__ == "__main__":
    main()
