"""Solve seeded instances of one or two frames by the closed form and by cvxpy, and compare.

    python -m benchmarks.closed_form_agreement [COUNT] [--first SEED] [--quick]

Every other instance has the paper's resistance, and the rest have the other shipped losses.
About three in ten have a battery below a tenth of a frame's harvest. The exit status is 1 if a
closed form is not proven to 2e-7, or if the methods disagree.
"""

import argparse
import json
import sys
import warnings
from pathlib import Path

import lcopt
from tests.instances import random_instance

RESULTS = Path(__file__).parent / "results"

#: The gap that a closed form must prove.
PROVEN = 2e-7


def compare(seed: int) -> dict[str, float]:
    """Return both proven gaps, and the closed form's lead over cvxpy, relative to the bound."""
    link, harvest = random_instance(seed, most_frames=2, any_losses=seed % 2 == 1)
    ours = lcopt.solve(link, harvest, "closed-form")
    theirs = lcopt.solve(link, harvest, "cvxpy")
    scale = ours.upper_bound or 1.0
    return {
        "seed": seed,
        "gap": ours.gap,
        "cvxpy_gap": theirs.gap,
        "lead": (ours.bits - theirs.bits) / scale,
        "over_bound": (ours.bits - theirs.upper_bound) / scale,
        "small": link.battery.capacity < 0.1 * ours.harvest.energy / len(harvest),
    }


def agrees(row: dict[str, float]) -> bool:
    """Whether the closed form is proven, under cvxpy's bound, and within 1e-6 of its bits."""
    return row["gap"] <= PROVEN and row["over_bound"] <= 1e-9 and -1e-9 <= row["lead"] <= 1e-6


def main() -> int:
    """Run the comparison, print its summary and keep the rows that disagree."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("count", nargs="?", type=int, default=10_000)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--quick", action="store_true", help="50 instances")
    args = parser.parse_args()
    warnings.simplefilter("ignore", lcopt.UncertifiedWarning)  # The gaps are reported below.
    rows = [compare(args.first + n) for n in range(50 if args.quick else args.count)]
    summary = {
        "instances": len(rows),
        "with a small battery": sum(row["small"] for row in rows),
        "worst closed-form gap": max(row["gap"] for row in rows),
        "worst cvxpy gap": max(row["cvxpy_gap"] for row in rows),
        "most that the closed form leads by": max(row["lead"] for row in rows),
        "most that cvxpy leads by": max(-row["lead"] for row in rows),
        "disagreements": [row for row in rows if not agrees(row)],
    }
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "closed_form_agreement.json").write_text(json.dumps(summary, indent=2))
    for label, value in summary.items():
        print(f"{label:<36}{value:.2g}" if isinstance(value, float) else f"{label:<36}{value}")
    return int(bool(summary["disagreements"]))


if __name__ == "__main__":
    sys.exit(main())
