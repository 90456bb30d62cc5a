"""What a regulated solar sensor gets online, and from the C header of its policy.

    python -m benchmarks.regulated [--quick]

The node has a leaking supercapacitor, a sleep load, a peak power and a duty cycle of 1%. As in
`benchmarks.greensboro`, the statistics are fitted to other weeks than those that are scored.
"""

import argparse
import tempfile
from pathlib import Path

import pandas as pd

import lcopt
from tests.online.regulated import DEMAND, LIMITS, NODE, halves

RESULTS = Path(__file__).parent / "results"


def score(rules: dict, fitted: lcopt.Trace, scored: lcopt.Trace) -> pd.DataFrame:
    """Return the totals of each policy on `scored`, with what can be learnt from `fitted`."""
    policy = lcopt.policies.Stationary(NODE, lcopt.MarkovHarvest.fit(fitted), constraints=rules)
    with tempfile.TemporaryDirectory() as folder:
        header = policy.lookup_table(harvest=scored).to_c(Path(folder, "policy.h"))
    best = lcopt.solve(NODE, scored, constraints=rules).bits
    chosen = {
        "Stationary": policy,
        "its header": header.table,
        "Greedy": lcopt.policies.Greedy(NODE, rules),
    }
    rows = {}
    for name, each in chosen.items():
        run = lcopt.simulate(NODE, each, scored, rules)
        rows[name] = {
            "bits": run.bits,
            "offline": best,
            "unserved_frames": run.unserved_frames.size,
            "missed_frames": run.missed_frames.size,
            "bytes": header.bytes if each is header.table else 0,
        }
    return pd.DataFrame(rows).T


def main() -> None:
    """Print the shares and the shortfalls, and keep them in results/regulated.csv."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="four weeks")
    even, odd = halves(4 if parser.parse_args().quick else 53)
    tables = {}
    for name, rules in (("limits", LIMITS), ("and min_rate(100)", LIMITS | DEMAND)):
        first, second = score(rules, even, odd), score(rules, odd, even)
        both = first + second
        both["bytes"] = first["bytes"].combine(second["bytes"], max)
        tables[name] = both.assign(share=both.pop("bits") / both.pop("offline"))
    table = pd.concat(tables, names=["rules", "policy"])
    print(table.to_string(formatters={"share": "{:.2%}".format}, float_format="{:.0f}".format))
    RESULTS.mkdir(exist_ok=True)
    table.to_csv(RESULTS / "regulated.csv")


if __name__ == "__main__":
    main()
