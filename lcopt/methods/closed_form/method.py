"""method="closed-form": formulas and scalar searches, with no conic solver and no grid."""

import math
import time

import numpy as np

from lcopt.check.bound import bound_on_bits
from lcopt.check.problem import Problem
from lcopt.check.replay import replayed
from lcopt.errors import UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import link_phases, lower_radio, priced_phases
from lcopt.kernels.rounding import round_schedule
from lcopt.methods.closed_form import short_horizon, taut_string
from lcopt.methods.interface import Finding, Options
from lcopt.results.solution import Attempt
from lcopt.system.link import has_formulas
from lcopt.system.losses import curves_of, is_lossless

_NAME = "closed-form"
_OTHERS = "use method='fast' or method='cvxpy'."


def refusal(instance: Instance) -> str | None:
    """Say why the method may not be exact on `instance`, or return None if it is known to be."""
    link = instance.link
    obstacle = _obstacle(instance)
    if obstacle or instance.frames <= 2 or instance.interleaved or not instance.harvest.any():
        return obstacle
    if link.phases > 2:
        cause = "LTM's layers may spend energy before it arrives"
    elif link.circuit_power > 0 and link.battery.capacity < math.inf:
        cause = "the battery may fill up before a burst"
    else:
        return None
    return (
        f"The closed-form method cannot prove an optimum over {instance.frames:,} frames with "
        f"sequential timing, since {cause}; {_OTHERS}"
    )


def solve(problem: Problem, options: Options) -> Finding:
    """Solve a problem with no rules, the total bits and a fixed start.

    Raises:
        UnsupportedError: No closed form applies, or the taut string was tried where it need not
            be exact and its certificate failed.
    """
    started, instance = time.perf_counter(), Instance.on(problem.horizon)
    if obstacle := _obstacle(instance):
        raise UnsupportedError(obstacle)
    short = instance.frames <= 2
    radio = lower_radio(instance.link)
    solver = short_horizon if short else taut_string
    duration, change, prices, loads = solver.solve(instance, radio)
    on, energy = np.zeros((2, instance.frames, instance.link.phases - 1))
    used = link_phases(radio)
    on[:, used], energy[:, used] = duration[:, 1:], change[:, 1:]
    if short:
        phase = priced_phases(radio, instance.link.phases)
        prices, loads = prices[:, phase], loads[:, phase[1:]]
    found = replayed(problem, round_schedule(instance, on, energy))
    finding = Finding(found, bound_on_bits(problem, prices, loads), _NAME)
    if finding.gap(options.tolerance) > options.tolerance / 1000:
        searched = finding._replace(bound=bound_on_bits(problem, prices))
        finding = min(finding, searched, key=lambda each: each.gap(options.tolerance))
    gap = finding.gap(options.tolerance)
    if gap > options.tolerance and (doubt := refusal(instance)):
        raise UnsupportedError(doubt)
    status = "hull and scalar search" if short else "taut string"
    attempt = Attempt(name=_NAME, status=status, gap=gap, seconds=time.perf_counter() - started)
    return finding._replace(attempts=(attempt,))


def _obstacle(instance: Instance) -> str | None:
    """Say why no closed form can even be tried, or return None."""
    losses = instance.link.battery.losses
    if not has_formulas(instance.link):
        own = type(instance.link.rate_function if curves_of(losses).shipped else losses).__name__
        return f"The closed-form method has no formulas for {own}; use method='cvxpy'."
    if instance.has_load and instance.idle_surplus.min() < 0:
        return (
            "The closed-form method takes a sleep_power only where the harvest carries it, and in "
            f"{instance.place_of(int(instance.idle_surplus.argmin()))} it does not; {_OTHERS}"
        )
    if instance.frames <= 2:
        return None
    hindrances = {
        "the battery has losses": not is_lossless(losses),
        "the battery has leakage": instance.link.battery.leakage > 0,
        "path_gain changes": np.ptp(instance.link.path_gain) > 0,
    }
    for hindrance in filter(hindrances.get, hindrances):
        return (
            f"The closed-form method takes at most 2 frames when {hindrance}, and "
            f"there are {instance.frames:,}; {_OTHERS}"
        )
    return None
