"""The fast method's front door. numba is imported only once a solve begins."""

import dataclasses
import math
import time
from typing import Any

from lcopt.compiler import cache
from lcopt.errors import UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.methods.fast import memory
from lcopt.methods.interface import Options
from lcopt.results.solution import Solution
from lcopt.rules import min_rate
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.link import Link


def refusal(instance: Instance) -> str | None:
    """Return why the kernels cannot take this instance, or None if they can."""
    link = instance.link
    for kind, part, form in (
        ("loss model", link.battery.losses, link.battery.losses._curves),
        ("rate function", link.rate_function, link.rate_function._gap),
    ):
        if form is None:
            return f"The fast method is not compiled for the {kind} {type(part).__name__}."
    return None


def solve(instance: Instance, options: Options) -> Solution:
    """Solve an instance under rules and an objective that can be lowered."""
    if reason := refusal(instance):
        raise UnsupportedError(f"{reason} Use method='cvxpy'.")
    memory.check_fits(instance)
    started = time.monotonic()
    # Few solves need the repair, so it is compiled ahead only where a time limit could suffer.
    sequential = not instance.interleaved and options.deadline < math.inf
    warm_up(sequential=sequential, limited=options.custom or instance.has_load)
    from lcopt.methods.fast.engine import run

    # The compiler cannot be stopped, and must not use up the time that was meant for the search.
    deadline = options.deadline + (time.monotonic() - started)
    return run(instance, dataclasses.replace(options, deadline=deadline))


def warm_up(*, sequential: bool = True, limited: bool = True) -> None:
    """Compile the kernels of a kind of solve, unless that has been done, by making a tiny one."""
    kind = "ready" + "-sequential" * sequential + "-limited" * limited
    if cache.is_warm(kind):
        return
    from lcopt.methods.fast.engine import run

    timing: Any = "sequential" if sequential else "interleaved"
    link = Link(Channel([1.0], [1.0]), Battery(capacity=1e-4), circuit_power=0.01, timing=timing)
    rules = {"rate": min_rate(2000.0)} if limited else {}
    run(Instance.of(link, [0.005]), Options(progress=False, constraints=rules))
    cache.mark_warm(kind)
