"""Score policies against the offline optimum: on one trace, or on draws from its statistics."""

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from lcopt.errors import InputError
from lcopt.offline import solve
from lcopt.online.catalogue import LONG_HORIZON, POLICY_NAMES, aligned, build_policy, fit_law
from lcopt.online.harvest_models import DAY, HarvestModel
from lcopt.online.monte_carlo import OFFLINE, monte_carlo
from lcopt.online.simulator import Policy, simulate, trace_of
from lcopt.system import checks
from lcopt.system.harvest import as_trace
from lcopt.system.instance import Instance
from lcopt.system.link import Link

#: Unless it is asked for, a receding horizon runs only if it plans at most these frames in all.
_MOST_PLANNED = 250_000


def default_names(instance: Instance, traces: int) -> list[str]:
    """Return the shipped policies that suit a trace, leaving out those that would be slow on it."""
    day = DAY / instance.frame_length
    forecasts = (
        instance.frames * traces * max(day, 24) <= _MOST_PLANNED and 1 < day < instance.frames
    )
    suits = {
        "optimal": instance.frames <= LONG_HORIZON,
        "persistence": forecasts,
        "same-time-yesterday": forecasts,
    }
    return [name for name in POLICY_NAMES if suits.get(name, True)]


def compare_policies(
    link: Link,
    harvest: Any,
    names: Sequence[str] = (),
    own: Mapping[str, Policy] | None = None,
    *,
    history: Any = None,
    traces: int | None = None,
    seed: int = 0,
) -> tuple[pd.DataFrame, HarvestModel]:
    """Return a row for each policy and for the offline optimum, and the statistics used.

    Args:
        link: The radio.
        harvest: The trace to score on.
        names: Shipped policies. With none, and none in `own`, those of `default_names`.
        own: Other policies, by name.
        history: The trace to which the statistics are fitted; by default `harvest` itself.
        traces: If given, score on this many draws from the statistics, as long as `harvest`.
        seed: The seed of those draws.
    """
    instance, own = Instance.of(link, harvest), own or {}
    link, trace = instance.link, trace_of(instance)
    if traces is not None:
        checks.count("traces", traces, least=2)
        checks.count("seed", seed, least=0)
    for name in names:
        checks.choice("policy", name, POLICY_NAMES)
    if OFFLINE in own:
        raise InputError(f"A policy is named {OFFLINE!r}, as the optimum is; rename the policy.")
    law = fit_law(trace if history is None else as_trace(history, link.frame_length))
    law = aligned(law, instance)  # Draws begin at the time of day of the trace that they stand for.
    chosen = names if names or own else default_names(instance, traces or 1)
    policies = {name: build_policy(name, link, trace, law) for name in chosen} | dict(own)
    if traces is not None:
        table = monte_carlo(link, policies, law, len(trace), traces=traces, seed=seed).to_frame()
        return table, law

    bits = {name: simulate(link, policy, trace).bits for name, policy in policies.items()}
    best = bits[OFFLINE] = solve(link, trace, progress=False).bits
    table = pd.DataFrame({"bits": bits}).rename_axis("policy")
    table["average_rate"] = table["bits"] / (len(trace) * trace.step)
    table["share"] = table["bits"] / best if best else 1.0
    return table, law
