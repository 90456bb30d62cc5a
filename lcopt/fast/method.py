"""The fast method's front door. numba is imported only once a solve begins."""

import dataclasses
import time

from lcopt.compiler import cache
from lcopt.errors import UnsupportedError
from lcopt.fast import memory
from lcopt.results.options import Options
from lcopt.results.solution import Solution
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.instance import Instance
from lcopt.system.limits import can_lower, can_lower_objective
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


def rules_refused(options: Options) -> list[str]:
    """Name the rules and the objective that the kernels cannot take."""
    names = [f"the rule {name!r}" for name, it in options.constraints.items() if not can_lower(it)]
    return names + ["this objective"] * (not can_lower_objective(options.objective))


def solve(instance: Instance, options: Options) -> Solution:
    """Solve an instance under options for which `rules_refused` names nothing."""
    if reason := refusal(instance):
        raise UnsupportedError(f"{reason} Use method='cvxpy'.")
    memory.check_fits(instance)
    started = time.monotonic()
    warm_up()
    from lcopt.fast.engine import run

    # The compiler cannot be stopped, and must not use up the time that was meant for the search.
    deadline = options.deadline + (time.monotonic() - started)
    return run(instance, dataclasses.replace(options, deadline=deadline))


def warm_up() -> None:
    """Compile every kernel unless that has been done, by a solve that needs them all."""
    if not cache.is_warm():
        from lcopt.fast.engine import run

        link = Link(Channel([1.0], [1.0]), Battery(capacity=1e-4), circuit_power=0.01)
        run(Instance.of(link, [0.005]), Options(progress=False))
        cache.mark_warm()
