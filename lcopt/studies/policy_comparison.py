"""Score policies against the offline optimum: on one trace, or on draws from its statistics."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lcopt.errors import InfeasibleError, InputError
from lcopt.kernels.instance import Instance
from lcopt.offline import solve
from lcopt.online.breaches import naming_policy
from lcopt.online.catalogue import LONG_HORIZON, POLICY_NAMES, build_policy
from lcopt.online.comparison import OFFLINE, Comparison, Score, comparison_of, monte_carlo
from lcopt.online.laws import DAY, HarvestModel, aligned, fit_law
from lcopt.online.node import Constraints, Node
from lcopt.online.policy import Policy
from lcopt.online.simulator import simulate
from lcopt.system import checks
from lcopt.system.harvest import as_trace
from lcopt.system.link import Link
from lcopt.system.packets import Packets

#: Unless it is asked for, a receding horizon runs only if it plans at most these frames in all.
_MOST_PLANNED = 250_000

#: About how many times as long a plan takes under rules or a load.
_SLOWER = 5


class Compared(NamedTuple):
    """What `compare_policies` found.

    Attributes:
        comparison: The policies and the offline optimum.
        law: The statistics that the policies knew.
        infeasible: Why the one trace that was scored has no offline optimum; None if it has.
    """

    comparison: Comparison
    law: HarvestModel
    infeasible: str | None = None


def default_names(instance: Instance, node: Node, traces: int) -> list[str]:
    """Return the shipped policies that suit a trace, leaving out those that would be slow on it."""
    day = DAY * instance.frames / instance.total_time
    most = _MOST_PLANNED / (_SLOWER if node.constraints or node.can_fall_short else 1)
    forecasts = instance.frames * traces * max(day, 24) <= most and 1 < day < instance.frames
    suits = {
        "optimal": instance.frames <= LONG_HORIZON,
        "stationary": not node.varying,
        "persistence": forecasts,
        "same-time-yesterday": forecasts,
    }
    return [name for name in POLICY_NAMES if suits.get(name, True)]


def law_for(instance: Instance, history: Any = None) -> HarvestModel:
    """Fit statistics to `history`, or to the instance's own harvest, at its frame length."""
    link, past = instance.link, instance.source if history is None else history
    if isinstance(past, Packets) != isinstance(instance.source, Packets):
        raise InputError(
            "One of the fitted and the scored harvest is packets and the other a power; give two "
            "of one kind."
        )
    if history is not None and not isinstance(past, Packets):
        past = as_trace(past, float(np.median(instance.length)))
    return fit_law(past, link if history is None or not Node(link).varying else None)


def compare_policies(
    link: Link,
    harvest: Any,
    names: Sequence[str] = (),
    own: Mapping[str, Policy] | None = None,
    *,
    history: Any = None,
    traces: int | None = None,
    seed: int = 0,
    constraints: Constraints = None,
) -> Compared:
    """Score policies and the offline optimum under the same rules.

    Args:
        link: The radio.
        harvest: The trace to score on.
        names: Shipped policies. With none, and none in `own`, those of `default_names`.
        own: Other policies, by name.
        history: The trace to which the statistics are fitted; by default `harvest` itself.
        traces: If given, score on this many draws from the statistics, as long as `harvest`.
        seed: The seed of those draws.
        constraints: The rules.
    """
    instance, own = Instance.of(link, harvest), own or {}
    link, source, node = instance.link, instance.source, Node(instance.link, constraints)
    if traces is not None:
        checks.count("traces", traces, least=2)
        checks.count("seed", seed, least=0)
    for name in names:
        checks.choice("policy", name, POLICY_NAMES)
    if OFFLINE in own:
        raise InputError(f"A policy is named {OFFLINE!r}, as the optimum is; rename the policy.")
    # Draws begin at the time of day of the trace that they stand for.
    law = aligned(law_for(instance, history), instance)
    chosen = names if names or own else default_names(instance, node, traces or 1)
    policies = {name: build_policy(name, link, source, law, constraints) for name in chosen}
    policies |= own
    if traces is not None:
        drawn = monte_carlo(
            link, policies, law, len(source), traces=traces, seed=seed, constraints=constraints
        )
        return Compared(drawn, law)

    scores, infeasible = {}, None
    for name, policy in policies.items():
        with naming_policy(name):
            scores[name] = [Score.of(simulate(link, policy, source, constraints))]
    try:
        scores[OFFLINE] = [Score(solve(link, source, constraints=constraints, progress=False).bits)]
    except InfeasibleError as error:
        scores[OFFLINE], infeasible = [Score(math.nan)], str(error)
    values = instance.packets if isinstance(source, Packets) else instance.harvest
    return Compared(comparison_of(node, values[None], scores, 0.95), law, infeasible)
