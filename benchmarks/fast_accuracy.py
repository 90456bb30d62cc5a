"""Certify seeded instances by the fast method alone, and check each with the numpy checker."""

import argparse
import warnings

import numpy as np

import lcopt
from tests.instances import extreme_instance, random_instance


def main() -> None:
    """Print the worst gaps, and exit with 1 if any instance is not certified."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=10_000)
    parser.add_argument("--quick", action="store_true", help="50 instances only")
    args = parser.parse_args()
    warnings.simplefilter("ignore", lcopt.UncertifiedWarning)
    families = {
        "usual": lambda seed: random_instance(seed, 1000, any_losses=seed % 2),
        "extreme": extreme_instance,
    }
    failed = []
    for name, draw in families.items():
        gaps = []
        for seed in range(50 if args.quick else args.count):
            link, harvest = draw(seed)
            solution = lcopt.solve(link, harvest, "fast")
            report = lcopt.verify(link, harvest, solution.schedule, solution.prices)
            gaps.append(max(solution.gap, abs(report.gap)) if report.feasible else np.inf)
            if gaps[-1] > solution.tolerance:
                failed.append((name, seed, gaps[-1]))
        print(f"{len(gaps):,} {name} ones: median gap {np.median(gaps):.1e}, worst {max(gaps):.1e}")
    if failed:
        raise SystemExit(f"Not certified: {failed}")


if __name__ == "__main__":
    main()
