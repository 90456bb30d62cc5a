"""The calls that made the frozen samples in tests/data. Those of version 1 ran on 91f734e."""

import functools
import json
import math
import zipfile

import pandas as pd

import lcopt

HARVEST = [0.1, 0.0, 0.05, 0.02]
CAPACITIES = {"capacity": [0.03, math.inf]}


def version_of(path):
    """Return the format that a saved solution or policy states in its header."""
    with zipfile.ZipFile(path) as archive:
        return json.loads(archive.read("lcopt.json"))["format"]


def link(**changes):
    battery = lcopt.Battery(0.03, 0.01, lcopt.Resistive(5.0, 1.5), **changes.pop("battery", {}))
    channel = lcopt.Channel([0.5, 2.0], [0.25, 0.75])
    return lcopt.Link(channel, battery, circuit_power=0.01, **changes)


def every_rule():
    rules = lcopt.rules
    return {
        "base_layer": rules.base_layer(1e3),
        "battery_throughput": rules.battery_throughput(1.0),
        "charge_limit": rules.charge_limit(0.5),
        "cyclic": rules.cyclic(),
        "data_arrivals": rules.data_arrivals([1e7, 1e7, 1e7, 1e7]),
        "discharge_limit": rules.discharge_limit([0.5, 0.4, 0.3, 0.2]),
        "duty_cycle": rules.duty_cycle(0.5, window=2),
        "final_reserve": rules.final_reserve(0.005),
        "mean_power": rules.mean_power(0.5),
        "min_rate": rules.min_rate(1e3),
        "peak_power": rules.peak_power(0.04),
        "reserve": rules.reserve(0.001),
    }


def own_rule(least):
    return lambda v: v.level[-1] >= least


def released_sweeps():
    """Return the arguments of `sweep` by the name of their store."""
    aims, plain = lcopt.objectives, {"link": link(), "harvest": HARVEST, "vary": CAPACITIES}
    hours = pd.date_range("2024-06-01", periods=4, freq="2s", tz="UTC")
    chain = lcopt.MarkovHarvest([0.0, 0.1], [[0.75, 0.25], [0.5, 0.5]])
    drawn = {"policies": ["greedy", "mean-value"], "seeds": 2, "frames": 3}
    return {
        "rules": plain | {"constraints": every_rule(), "free_start": True},
        "own-rule": plain | {"constraints": {"keep": own_rule(0.02)}},
        "wear": plain | {"objective": aims.bits_less_wear(1e6)},
        "weights": plain | {"objective": aims.weighted_bits([1, 2, 3, 4])},
        "max-min": plain | {"objective": aims.max_min_fairness()},
        "proportional": plain | {"objective": aims.proportional_fairness()},
        "series": plain | {"harvest": pd.Series(HARVEST, hours)},
        "trace": plain | {"harvest": lcopt.Trace(HARVEST, 2.0, hours[0].to_pydatetime())},
        "chain": plain | {"harvest": chain, **drawn},
        "independent": plain | {"harvest": lcopt.HarvestDistribution([0.0, 0.1]), **drawn},
    }


def real_node():
    """Return a link and packets that use every field of version 2."""
    hours = pd.date_range("2024-06-01", periods=5, freq="2s", tz="Europe/Rome")
    node = link(
        battery={"leakage": 0.01},
        path_gain=pd.Series([1.0, 0.5, 0.0, 2.0, 1.0], hours),
        sleep_power=[1e-4, 2e-4, 1e-4, 0.0],
        amplifier_efficiency=0.5,
    )
    return node, lcopt.Packets([0.02, 0.0, 0.01, 0.04], [0, 1, 4, 6], 9, hours[0].to_pydatetime())


def node_sweep():
    """Return the arguments of `sweep` for the store of version 2. Its first point is infeasible."""
    node, packets = real_node()
    vary = {"leakage": [10.0, 0.01, 0.0]}
    return {"link": node, "harvest": packets, "vary": vary, "methods": ["cvxpy"]}


def imports_its_limit(v):
    from tests.frozen_limits import LEAST

    return v.level[-1] >= LEAST


@functools.cache
def cached_limit():
    return 0.02


def reads_a_cached_limit(v):
    return v.level[-1] >= cached_limit()


def ends_like(solution):
    return lambda v: v.level[-1] >= 1e-9 * solution.bits


def prebuilt(policy):
    return lambda link, harvest: policy


def revised_sweeps():
    """Return, by the name of their store, makers of the arguments that a release hashed otherwise.

    The stores in sweeps-91f734e and sweeps-9b49f37 were written by those commits.
    """
    policies, node = lcopt.policies, link(frame_length=1.0)
    law = lcopt.HarvestDistribution([0.0, 0.05, 0.1])
    plain = {"link": node, "harvest": HARVEST, "vary": CAPACITIES, "methods": ["cvxpy"]}
    drawn = {"link": node, "harvest": law, "methods": [], "seeds": 3, "frames": 4}
    batteries = {"battery": [lcopt.Battery(0.01), lcopt.Battery(0.03)]}

    timed = pd.Series(HARVEST, pd.date_range("2024-06-01", periods=len(HARVEST), freq="s"))
    reserves = pd.Series([0.0, 0.01, 0.02, 0.005], timed.index)

    def zoned_law():
        return lcopt.MarkovHarvest.fit(timed.tz_localize("Etc/GMT+5"), states=2, period=2.0)

    def policy(build):
        return lambda: drawn | {"policies": {"mine": prebuilt(build())}}

    def rule(build):
        return lambda: plain | {"constraints": {"keep": build()}}

    return {
        "greedy": policy(lambda: policies.Greedy(node)),
        "mean-value": policy(lambda: policies.MeanValue(node, law)),
        "optimal": policy(lambda: policies.Optimal(node, law, 4)),
        "stationary": policy(lambda: policies.Stationary(node, law, levels=21)),
        "lookup": policy(
            lambda: policies.Stationary(node, law, levels=21).lookup_table(
                levels=4, harvest=HARVEST
            )
        ),
        "receding": policy(lambda: policies.RecedingHorizon(node, policies.persistence, 3)),
        "imports": rule(lambda: imports_its_limit),
        "cached": rule(lambda: reads_a_cached_limit),
        "solution": rule(lambda: ends_like(lcopt.solve(node, HARVEST, "cvxpy"))),
        "series": lambda: rule(lambda: lcopt.rules.reserve(reserves))() | {"harvest": timed},
        "zoned": lambda: drawn | {"harvest": zoned_law(), "methods": ["cvxpy"]},
        "batteries": lambda: plain | {"vary": batteries},
    }


def zoned_policy():
    """Return the policy of version 3, whose law is on the clock of UTC−5."""
    moves = [[[0.75, 0.25], [0.5, 0.5]]] * 2
    clock = {"step": 43_200.0, "start": 21_600.0, "utc_offset": -18_000.0}
    law = lcopt.MarkovHarvest([[0.02, 0.1], [0.0, 0.001]], moves, **clock)
    battery = lcopt.Battery(2000.0, losses=lcopt.Resistive(5.0, 1.5))
    return lcopt.policies.Stationary(lcopt.Link(link().channel, battery), law, levels=9)
