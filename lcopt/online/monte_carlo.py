"""Compare policies on the same seeded traces, beside the offline optimum of each trace."""

import math
from collections.abc import Mapping

from lcopt.errors import InfeasibleError, InputError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import has_formulas
from lcopt.offline import solve
from lcopt.online.bellman import settled
from lcopt.online.comparison import OFFLINE, Comparison, Score
from lcopt.online.compliance import naming_policy
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.node import Constraints
from lcopt.online.policy import Policy, checked_policy
from lcopt.online.simulator import drawn_instances, run_all
from lcopt.system import checks
from lcopt.system.link import Link

#: The most frames times phases that are simulated together, which bounds the memory.
_AT_ONCE = 2_000_000


def monte_carlo(
    link: Link,
    policies: Mapping[str, Policy],
    law: HarvestModel,
    frames: int,
    *,
    traces: int = 1000,
    seed: int = 0,
    confidence: float = 0.95,
    offline: bool = True,
    constraints: Constraints = None,
) -> Comparison:
    """Simulate every policy on the same traces, drawn from `law`.

    Args:
        link: The radio.
        policies: The policies by name.
        law: The harvest's statistics, which may differ from those a policy was built with.
        frames: K, the length of a trace.
        traces: How many to draw. They are `law.sample(frames, traces=traces, seed=seed)`.
        seed: The same seed gives the same traces.
        confidence: The level of the intervals.
        offline: Whether to solve each trace with hindsight too.
        constraints: Rules that every decision must keep, as in `simulate`. The offline optimum
            keeps them too.

    Examples:
        >>> import lcopt
        >>> link, law = lcopt.Link(lcopt.Channel([1], [1])), lcopt.HarvestDistribution([0, 0.003])
        >>> greedy = {"greedy": lcopt.policies.Greedy(link)}
        >>> lcopt.monte_carlo(link, greedy, law, frames=10, traces=20).share["greedy"] < 0.9
        True
    """
    node = settled(link, law, constraints, checks.count("frames", frames))
    link = node.link
    _check_policies(policies)
    if not 0 < checks.fraction("confidence", confidence) < 1:
        raise InputError(f"confidence is {confidence:g}; give a value between 0 and 1.")
    harvest = law._draw(frames, checks.count("traces", traces, least=2), seed)
    scores: dict[str, list[Score]] = {name: [] for name in [*policies, *[OFFLINE] * bool(offline)]}
    step = max(1, _AT_ONCE // (frames * (link.phases + link.channel.layers)))
    for start in range(0, traces, step):
        instances = drawn_instances(link, law, harvest[start : start + step])
        for name, policy in policies.items():
            with naming_policy(name):
                runs = run_all(instances, policy, constraints, law._clock[1])
            scores[name] += map(Score.of, runs)
        if offline:
            scores[OFFLINE] += [_offline(instance, constraints) for instance in instances]
    return Comparison._of(node, harvest, scores, confidence)


def _offline(instance: Instance, constraints: Constraints) -> Score:
    """Return the optimum, or NaN bits if no schedule carries the load and keeps the rules."""
    # Many traces repay compiling the fast method, which "auto" cannot tell from one of them.
    for method in ("fast", "auto") if has_formulas(instance.link) else ("auto",):
        try:
            best = solve(
                instance.link, instance.source, method, constraints=constraints, progress=False
            )
        except InfeasibleError:
            break
        except UnsupportedError:
            if method == "auto":
                raise
        else:
            return Score(best.bits)
    return Score(math.nan)


def _check_policies(policies: Mapping[str, Policy]) -> None:
    if not (isinstance(policies, Mapping) and policies and all(type(n) is str for n in policies)):
        raise InputError(
            f"policies is {policies!r}; give them by name, "
            "such as {'greedy': lcopt.policies.Greedy(link)}."
        )
    if OFFLINE in policies:
        raise InputError(f"A policy is named {OFFLINE!r}, as the optimum is; rename the policy.")
    for name, policy in policies.items():
        checked_policy(policy, f"policies[{name!r}]")
