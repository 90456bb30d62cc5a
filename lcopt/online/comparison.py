"""Compare policies on the same seeded traces, beside the offline optimum of each trace."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lcopt.errors import InfeasibleError, InputError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.offline import solve
from lcopt.online.breaches import naming_policy
from lcopt.online.laws import HarvestModel
from lcopt.online.node import Constraints, Node, node_for
from lcopt.online.policy import Policy, checked_policy
from lcopt.online.simulator import Run, drawn_instances, run_all
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import edges_of
from lcopt.system.link import Link, has_formulas

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

OFFLINE = "offline"

#: The most frames times phases that are simulated together, which bounds the memory.
_AT_ONCE = 2_000_000


class Score(NamedTuple):
    """The totals of one `Run`, or of one offline optimum. Frames are counted."""

    bits: float
    unserved_energy: float = 0.0
    missed_bits: float = 0.0
    unserved_frames: float = 0
    missed_frames: float = 0
    below_reserve_frames: float = 0

    @classmethod
    def of(cls, run: Run) -> "Score":
        """Return the totals of a run."""
        frames = (run.unserved_frames, run.missed_frames, run.below_reserve_frames)
        return cls(run.bits, run.unserved_energy, run.missed_bits, *map(len, frames))


@dataclass(frozen=True, eq=False, kw_only=True)
class Comparison:
    """What `monte_carlo` found. Each mapping is by policy, with "offline" for the optimum.

    On a trace where no schedule carries the load and keeps the rules, the offline bits are NaN.
    Such a trace counts in a policy's mean, but in no share.

    Attributes:
        link: The link, with its frame length settled.
        harvest: The traces, W, or their packets, J; shape (traces, K).
        bits: The replayed bits on each trace, shape (traces,).
        confidence: The probability with which an interval covers the true mean.
        constraints: The rules that the policies and the optimum kept, by name.
        shortfalls: If there is a load, a reserve or a least rate: `unserved_energy` in J,
            `missed_bits`, and the counts `unserved_frames`, `missed_frames` and
            `below_reserve_frames`. Each is by policy, with shape (traces,).
    """

    link: Link
    harvest: Array
    bits: Mapping[str, Array]
    confidence: float
    constraints: Mapping[str, Any] = field(default_factory=dict)
    shortfalls: Mapping[str, Mapping[str, Array]] = field(default_factory=dict)

    @property
    def mean(self) -> dict[str, float]:
        """The mean bits of a trace."""
        return {name: _mean(bits) for name, bits in self._known.items()}

    @property
    def interval(self) -> dict[str, tuple[float, float]]:
        """Student's confidence interval for the mean bits; NaN with fewer than two traces."""
        from scipy.special import stdtrit

        def half(bits: Array) -> float:
            if bits.size < 2:
                return math.nan
            width = stdtrit(bits.size - 1, (1 + self.confidence) / 2) / math.sqrt(bits.size)
            return float(width * bits.std(ddof=1))

        return {n: (_mean(b) - half(b), _mean(b) + half(b)) for n, b in self._known.items()}

    @property
    def share(self) -> dict[str, float]:
        """The mean over that of the offline optimum; NaN if there is none."""
        solved = np.isfinite(self.bits.get(OFFLINE, np.full(len(self.harvest), math.nan)))
        means = {name: _mean(bits[solved]) for name, bits in self.bits.items()}
        best = means.get(OFFLINE, math.nan)
        return {name: mean / best if best else 1.0 for name, mean in means.items()}

    @property
    def infeasible_traces(self) -> int:
        """On how many traces no schedule carries the load and keeps the rules."""
        return int(np.isnan(self.bits.get(OFFLINE, np.zeros(0))).sum())

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each policy: bits, low, high, average_rate in bit/s, and share.

        The mean of each of `shortfalls` follows.
        """
        import pandas as pd

        seconds, interval, share = trace_seconds(self), self.interval, self.share
        rows = [(m, *interval[name], m / seconds, share[name]) for name, m in self.mean.items()]
        columns = ["bits", "low", "high", "average_rate", "share"]
        table = pd.DataFrame(rows, pd.Index(list(self.bits), name="policy"), columns)
        for column, values in self.shortfalls.items():
            table[column] = [values[name].mean() for name in self.bits]
        return table

    def plot(
        self,
        path: str | os.PathLike[str] | None = None,
        *,
        width: Any = None,
        axes: Any = None,
        footnote: bool = True,
    ) -> "Figure":
        """Draw a bar for each policy's average rate, with its interval, share and shortfalls.

        The arguments are those of `Solution.plot`. The picture has one panel.
        """
        from lcopt.plots.policies import plot_comparison
        from lcopt.plots.style import Canvas

        return plot_comparison(self, path, Canvas(width, axes, footnote))

    @property
    def _known(self) -> dict[str, Array]:
        return {name: bits[np.isfinite(bits)] for name, bits in self.bits.items()}

    def __repr__(self) -> str:
        (traces, frames), width = self.harvest.shape, max(map(len, self.bits))
        lines = [
            f"Comparison({traces:,} traces of {frames:,} frames, "
            f"{100 * self.confidence:g}% confidence)"
        ]
        for name, (low, high) in self.interval.items():
            rate, half = np.array([self.mean[name], (high - low) / 2]) / trace_seconds(self)
            share = f"  {self.share[name]:7.2%} of offline" if OFFLINE in self.bits else ""
            line = f"  {name:<{width}}  {rate:11.6g} ± {half:<8.2g} bit/s{share}"
            lines.append(f"{line}  {shortfall_text(self, name)}".rstrip())
        if self.infeasible_traces:
            lines.append(f"  Shares leave out {self.infeasible_traces:,} infeasible traces.")
        return "\n".join(lines)


def comparison_of(
    node: Node, harvest: Array, scores: Mapping[str, Sequence[Score]], confidence: float
) -> Comparison:
    """Return the comparison of each policy's `scores` on `harvest`, shape (traces, K)."""
    columns = {
        column: {
            name: checks.read_only(np.array([getattr(score, column) for score in each], float))
            for name, each in scores.items()
        }
        for column in Score._fields
    }
    return Comparison(
        link=node.link,
        harvest=checks.read_only(harvest),
        bits=columns.pop("bits"),
        confidence=float(confidence),
        constraints=node.constraints,
        shortfalls=columns if node.can_fall_short else {},
    )


def trace_seconds(comparison: Comparison) -> float:
    """Return the length of one trace, s."""
    length = comparison.link.frame_length
    return float(edges_of(1.0 if length is None else length, comparison.harvest.shape[1])[-1])


def shortfall_text(comparison: Comparison, name: str) -> str:
    """Say in what share of the frames a policy fell short; empty if it never did."""
    kinds = {
        "unserved_frames": "load unserved",
        "missed_frames": "rate missed",
        "below_reserve_frames": "below the reserve",
    }
    shares = {
        words: comparison.shortfalls[column][name].mean() / comparison.harvest.shape[1]
        for column, words in kinds.items()
        if comparison.shortfalls
    }
    text = ", ".join(f"{words} in {100 * x:.3g}%" for words, x in shares.items() if x)
    return text and f"{text} of frames"


def _mean(values: Array) -> float:
    return float(values.mean()) if values.size else math.nan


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
    node = node_for(link, law, constraints, checks.count("frames", frames))
    link, chain = node.link, law._chain
    _check_policies(policies)
    if not 0 < checks.fraction("confidence", confidence) < 1:
        raise InputError(f"confidence is {confidence:g}; give a value between 0 and 1.")
    harvest = chain.draw(frames, checks.count("traces", traces, least=2), seed)
    scores: dict[str, list[Score]] = {name: [] for name in [*policies, *[OFFLINE] * bool(offline)]}
    step = max(1, _AT_ONCE // (frames * (link.phases + link.channel.layers)))
    for start in range(0, traces, step):
        instances = drawn_instances(link, chain, harvest[start : start + step])
        for name, policy in policies.items():
            with naming_policy(name):
                runs = run_all(instances, policy, constraints, chain.clock)
            scores[name] += map(Score.of, runs)
        if offline:
            scores[OFFLINE] += [_offline(instance, constraints) for instance in instances]
    return comparison_of(node, harvest, scores, confidence)


def _offline(instance: Instance, rules: Constraints) -> Score:
    """Return the optimum, or NaN bits if no schedule carries the load and keeps the rules."""
    link, source = instance.link, instance.source
    with suppress(InfeasibleError):
        # Many traces repay compiling the fast method, which "auto" cannot tell from one of them.
        if has_formulas(link):
            with suppress(UnsupportedError):
                return Score(solve(link, source, "fast", constraints=rules, progress=False).bits)
        return Score(solve(link, source, constraints=rules, progress=False).bits)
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
