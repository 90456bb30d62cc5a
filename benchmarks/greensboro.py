"""Each policy's share of the offline optimum on a typical year in Greensboro, North Carolina.

    python -m benchmarks.greensboro [--quick]

The year's weeks are dealt alternately into two halves. Statistics are fitted to one half and
scored on the other, then the halves swap, so every day is scored once and never with a fit that
has seen it. Each half starts with an empty battery. The year is the one that pvlib ships.
"""

import argparse
import dataclasses
from collections.abc import Callable
from importlib.resources import files
from pathlib import Path

import numpy as np
import pandas as pd

import lcopt
from lcopt import policies

RESULTS = Path(__file__).parent / "results"

NODE = lcopt.Link(
    channel=lcopt.Channel.gamma(1, 10).with_path_loss(120),
    battery=lcopt.Battery(2000.0, losses=lcopt.Resistive(2.0, 3.6)),
    timing="interleaved",
    circuit_power=0.02,
    frame_length=3600.0,
    bandwidth=125e3,
    noise_density=1.6e-20,
)


def halves(weeks: int) -> list[lcopt.Trace]:
    """Return the even and the odd weeks among the first `weeks`, for a 10 cm² panel at 15%."""
    path = files("pvlib") / "data" / "723170TYA.CSV"
    year = lcopt.read_harvest(str(path), area=1e-3, efficiency=0.15)
    power = year.power[: weeks * 168]
    odd = np.arange(power.size) // 168 % 2
    return [lcopt.Trace(power[odd == half], year.step) for half in (0, 1)]


def score(link: lcopt.Link, fitted: lcopt.Trace, scored: lcopt.Trace) -> dict[str, float]:
    """Return the bits of each policy on `scored`, with what can be learnt from `fitted`."""
    daily, independent = lcopt.MarkovHarvest.fit(fitted), lcopt.HarvestDistribution.fit(fitted)
    stationary = policies.Stationary(link, daily)
    chosen: dict[str, Callable] = {
        "Optimal, daily chain": policies.Optimal(link, daily, len(scored), tolerance=1e-3),
        "Stationary, daily chain": stationary,
        "its lookup table": stationary.lookup_table(),
        "Stationary, independent": policies.Stationary(link, independent),
        "same time yesterday": policies.RecedingHorizon(link, policies.same_time_yesterday),
        "persistence": policies.RecedingHorizon(link, policies.persistence),
        "MeanValue": policies.MeanValue(link, independent),
        "Greedy": policies.Greedy(link),
    }
    bits = {name: lcopt.simulate(link, policy, scored).bits for name, policy in chosen.items()}
    return {"offline": lcopt.solve(link, scored, "fast").bits, **bits}


def main() -> None:
    """Print the shares, and keep the bits in results/greensboro.csv."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="two weeks, and LSC only")
    quick = parser.parse_args().quick
    even, odd = halves(2 if quick else 53)
    bits = pd.DataFrame()
    for strategy in ("lsc",) if quick else ("lsc", "ltm"):
        link = dataclasses.replace(NODE, strategy=strategy)
        bits[strategy] = pd.Series(score(link, even, odd)) + pd.Series(score(link, odd, even))
    print((bits / bits.loc["offline"]).to_string(float_format="{:.2%}".format))
    print(bits.loc["offline"].to_string())
    RESULTS.mkdir(exist_ok=True)
    bits.to_csv(RESULTS / "greensboro.csv", index_label="policy")


if __name__ == "__main__":
    main()
