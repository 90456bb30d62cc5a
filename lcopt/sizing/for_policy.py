"""The least size with which a policy misses at most a share of the frames.

At each size the statistics are fitted, the policy is built, and it is run on the harvest. A policy
may do worse with more, so a size that fails proves nothing about smaller ones.
"""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lcopt.check.problem import Problem
from lcopt.check.sizes import QUANTITIES, Goal, scaled
from lcopt.errors import InputError, SolverError, UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.online.catalogue import POLICY_NAMES, build_policy
from lcopt.online.laws import aligned
from lcopt.online.node import checked_rules
from lcopt.online.simulator import Run, simulate
from lcopt.progress import Line
from lcopt.results.size import Size
from lcopt.sizing.search import between, close_bracket, first_guess, none_is_enough
from lcopt.studies.policy_comparison import law_for
from lcopt.system import checks
from lcopt.system.harvest import Trace
from lcopt.system.packets import Packets

#: Sizes are tried up to this many times the first guess, and down to as small a part of it.
_RANGE = 4.0**6

#: A battery within this share of its capacity counts as full, where a stretch begins.
_FULL = 1e-2


class Online(NamedTuple):
    """A policy and what it is allowed.

    Attributes:
        policy: A name in `POLICY_NAMES`, or a function from a link and a law to a policy.
        missed: The share of the frames that may fall short.
        history: The harvest to which the law is fitted; None for the one that is scored.
    """

    policy: str | Callable[..., Any]
    missed: float
    history: Trace | Packets | None


def check_online(name: str, given: Problem, online: Online) -> None:
    """Refuse what cannot be sized for a policy."""
    if name == "time":
        raise UnsupportedError(
            "A policy has no least time to search for; run lcopt.simulate once, and read the time "
            "from the running sum of the run's frame_bits."
        )
    if given.free_start:
        raise UnsupportedError(
            "A policy cannot choose its start; leave out free_start, and set the battery's initial."
        )
    checked_rules(given.rules)
    if isinstance(online.policy, str):
        checks.choice("policy", online.policy, POLICY_NAMES)
        return
    try:
        inspect.signature(online.policy).bind("link", "law")
    except TypeError:
        raise InputError(
            "policy must be built anew for each size. Give a name such as 'stationary', or a "
            "function of (link, law) that returns the policy."
        ) from None


def least_size_for_policy(
    name: str, given: Problem, goal: Goal, online: Online, line: Line
) -> Size:
    """Return the least size that a search finds to be enough for the policy.

    Raises:
        InfeasibleError: No frame may be missed, and no size is enough even offline.
        SolverError: No size that was tried is enough.
    """
    trials, tolerance = _Trials(name, given, goal.bits, online), goal.tolerance
    offline = close_bracket(trials.quantity, goal._replace(tolerance=tolerance / 100), line)
    if math.isinf(offline.high) and not trials.allowed:
        raise none_is_enough(offline)
    bound = 0.0 if trials.allowed else offline.low
    guess = offline.high if 0 < offline.high < math.inf else first_guess(trials.quantity)

    low, high = bound, guess if bound or not trials.enough(0.0) else 0.0
    while high and not trials.enough(high):
        if high >= _RANGE * guess:
            raise SolverError(trials.shortfall(high))
        low, high = high, high * (2 if high < 4 * guess else 4)
        line.show(between(trials.quantity, low, math.inf))
    while high - low > tolerance * high and high > guess / _RANGE**2:
        line.show(between(trials.quantity, low, high))
        middle = math.sqrt(low * high) if low else high / 2
        low, high = (low, middle) if trials.enough(middle) else (middle, high)

    assert trials.best is not None
    reason = "A policy may do worse with more, so a smaller size may happen to be enough too."
    return Size(
        quantity=name,
        value=high,
        lower_bound=bound,
        solution=trials.best,
        stretch=trials.stretch(),
        tolerance=tolerance,
        too_small=low,
        reason=None if high - bound <= tolerance * high else reason,
    )


class _Trials:
    """Runs of the policy. `best` is the last that was enough, `failed` the last that was not."""

    def __init__(self, name: str, given: Problem, bits: float, online: Online) -> None:
        self.name, self.online, self.quantity = name, online, QUANTITIES[name](given)
        self.bits = bits
        self.allowed = math.floor(online.missed * given.horizon.frames * (1 + 1e-12))
        self.best: Run | None = None
        self.failed: Run | None = None
        self._law: Any = None

    def enough(self, size: float) -> bool:
        """Run the policy at one size."""
        instance, rules = Instance.on(self.quantity.at(size).horizon), self.quantity.given.rules
        link, policy, law = instance.link, self.online.policy, self._law_at(instance, size)
        if isinstance(policy, str):
            built = build_policy(policy, link, instance.source, law, rules)
        else:
            built = policy(link, law)
        run = simulate(link, built, instance.source, rules)
        enough = run.short_frames.size <= self.allowed and run.bits >= self.bits
        self.best, self.failed = (run, self.failed) if enough else (self.best, run)
        return enough

    def stretch(self) -> tuple[int, int] | None:
        """Return the frames from a full battery to the first that only the smaller size misses."""
        if self.failed is None or self.best is None:
            return None
        if self.failed.short_frames.size <= self.allowed:
            return 0, len(self.best.harvest) - 1
        last = int(np.setdiff1d(self.failed.short_frames, self.best.short_frames)[0])
        level, capacity = self.failed.schedule.level, self.failed.link.battery.capacity
        assert level is not None
        full = np.flatnonzero(level[: last + 1] >= (1 - _FULL) * capacity)
        return int(full[-1]) if full.size else 0, last

    def shortfall(self, size: float) -> str:
        """Say how the last run, at the greatest size, fell short."""
        run, noun, unit = self.failed, self.quantity.noun, self.quantity.unit
        assert run is not None
        short, instance = run.short_frames, Instance(run.link, run.harvest)
        cause = f"it delivers {run.bits:.8g} bits, and {self.bits:.8g} are due"
        if short.size > self.allowed:
            cause = (
                f"it falls short in {short.size:,} frames where {self.allowed:,} may, first in "
                f"{instance.place_of(int(short[0]))}"
            )
        return (
            f"No {noun} that was tried is enough for the policy. At {size:.6g}{unit} {cause}. "
            "Choose another policy, or allow it more."
        )

    def _law_at(self, instance: Instance, size: float) -> Any:
        if self.name == "harvest_scale":
            history = None if self.online.history is None else scaled(self.online.history, size)
            return aligned(law_for(instance, history), instance)
        self._law = self._law or aligned(law_for(instance, self.online.history), instance)
        return self._law
