"""Compare policies on the same seeded traces, beside the offline optimum of each trace."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from lcopt.errors import InputError
from lcopt.fast.method import refusal
from lcopt.offline import solve
from lcopt.online.bellman import settled
from lcopt.online.frame import length_of
from lcopt.online.harvest_models import HarvestModel, checked_law
from lcopt.online.simulator import Policy, checked_policy, run_all
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.link import Link

if TYPE_CHECKING:
    import pandas as pd

OFFLINE = "offline"

#: The most frames times phases that are simulated together, which bounds the memory.
_AT_ONCE = 2_000_000


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """What `monte_carlo` found. Each mapping is by policy, with "offline" for the optimum.

    Attributes:
        link: The link, with its frame length settled.
        harvest: The traces, W, shape (traces, K).
        bits: The replayed bits on each trace, shape (traces,).
        confidence: The probability with which an interval covers the true mean.
    """

    link: Link
    harvest: Array
    bits: Mapping[str, Array]
    confidence: float

    @property
    def mean(self) -> dict[str, float]:
        """The mean bits of a trace."""
        return {name: float(bits.mean()) for name, bits in self.bits.items()}

    @property
    def interval(self) -> dict[str, tuple[float, float]]:
        """Student's confidence interval for the mean bits."""
        from scipy.special import stdtrit

        traces = len(self.harvest)
        width = float(stdtrit(traces - 1, (1 + self.confidence) / 2)) / math.sqrt(traces)
        half = {name: width * float(bits.std(ddof=1)) for name, bits in self.bits.items()}
        return {name: (mean - half[name], mean + half[name]) for name, mean in self.mean.items()}

    @property
    def share(self) -> dict[str, float]:
        """The mean over that of the offline optimum; NaN if that was left out."""
        means = self.mean
        best = means.get(OFFLINE, math.nan)
        return {name: mean / best if best else 1.0 for name, mean in means.items()}

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each policy: bits, low, high, average_rate in bit/s, and share."""
        import pandas as pd

        seconds, interval, share = self._seconds, self.interval, self.share
        rows = [(m, *interval[name], m / seconds, share[name]) for name, m in self.mean.items()]
        columns = ["bits", "low", "high", "average_rate", "share"]
        return pd.DataFrame(rows, pd.Index(list(self.bits), name="policy"), columns)

    @property
    def _seconds(self) -> float:
        return self.harvest.shape[1] * length_of(self.link)

    def __repr__(self) -> str:
        (traces, frames), width = self.harvest.shape, max(map(len, self.bits))
        lines = [
            f"Comparison({traces:,} traces of {frames:,} frames, "
            f"{100 * self.confidence:g}% confidence)"
        ]
        for name, (low, high) in self.interval.items():
            rate, half = np.array([high + low, high - low]) / (2 * self._seconds)
            share = f"  {self.share[name]:7.2%} of offline" if OFFLINE in self.bits else ""
            lines.append(f"  {name:<{width}}  {rate:11.6g} ± {half:<8.2g} bit/s{share}")
        return "\n".join(lines)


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
    """
    link = settled(link, checked_law(law))
    _check_policies(policies)
    if not 0 < checks.fraction("confidence", confidence) < 1:
        raise InputError(f"confidence is {confidence:g}; give a value between 0 and 1.")
    harvest = law.sample(frames, traces=checks.count("traces", traces, least=2), seed=seed)
    bits: dict[str, list[float]] = {name: [] for name in policies}
    step = max(1, _AT_ONCE // (frames * (link.phases + link.channel.layers)))
    for start in range(0, traces, step):
        instances = [Instance.of(link, power) for power in harvest[start : start + step]]
        for name, policy in policies.items():
            bits[name] += [run.bits for run in run_all(instances, policy, law._clock[1])]
    if offline:
        # Many traces repay compiling the fast method, which "auto" cannot tell from one of them.
        method = "auto" if refusal(instances[0]) else "fast"
        bits[OFFLINE] = [solve(link, power, method, progress=False).bits for power in harvest]
    return Comparison(
        link=link,
        harvest=checks.read_only(harvest),
        bits={name: checks.read_only(np.array(each)) for name, each in bits.items()},
        confidence=float(confidence),
    )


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
