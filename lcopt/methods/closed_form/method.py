"""method="closed-form": formulas and scalar searches, with no conic solver and no grid."""

import math
import time

import numpy as np

from lcopt.errors import UnsupportedError
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import lower_radio, priced_phases
from lcopt.kernels.rounding import round_schedule
from lcopt.methods.closed_form import short_horizon, taut_string
from lcopt.methods.interface import Options
from lcopt.results.solution import Attempt, Solution, certify
from lcopt.system import checks
from lcopt.system.losses import is_lossless

_NAME = "closed-form"
_OTHERS = "use method='fast' or method='cvxpy'."


def refusal(instance: Instance) -> str | None:
    """Say why the method may not be exact on `instance`, or return None if it is known to be."""
    link = instance.link
    obstacle = _obstacle(instance)
    if obstacle or instance.frames <= 2 or instance.interleaved or not instance.harvest.any():
        return obstacle
    if link.phases > 2:
        return _beyond_the_string(instance, "LTM's layers may spend energy before it arrives")
    if link.circuit_power > 0 and link.battery.capacity < math.inf:
        return _beyond_the_string(instance, "the battery may fill up before a burst")
    return None


def solve(instance: Instance, options: Options) -> Solution:
    """Solve `instance`, and prove the answer.

    Raises:
        UnsupportedError: No closed form applies, or the taut string was tried where it need not
            be exact and its certificate failed.
    """
    started = time.perf_counter()
    if obstacle := _obstacle(instance):
        raise UnsupportedError(obstacle)
    short = instance.frames <= 2
    radio = lower_radio(instance.link)
    duration, change, prices, loads = (short_horizon if short else taut_string).solve(
        instance, radio
    )
    on, energy = np.zeros((2, instance.frames, instance.link.phases - 1))
    used = [0] if radio.superposed else [layer.column for layer in radio.layers]
    on[:, used], energy[:, used] = duration[:, 1:], change[:, 1:]
    if short:
        phase = priced_phases(radio, instance.link.phases)
        prices, loads = prices[:, phase], loads[:, phase[1:]]
    schedule = round_schedule(instance, on, energy)
    solution = certify(
        instance, schedule, prices, method=_NAME, tolerance=options.tolerance, load_prices=loads
    )
    if not solution.certified and (doubt := refusal(instance)):
        raise UnsupportedError(doubt)
    status = "hull and scalar search" if short else "taut string"
    seconds = time.perf_counter() - started
    attempt = Attempt(name=_NAME, status=status, gap=solution.gap, seconds=seconds)
    checks.settle(solution, attempts=(attempt,))
    return solution


def _obstacle(instance: Instance) -> str | None:
    """Say why no closed form can even be tried, or return None."""
    losses, rate_function = instance.link.battery.losses, instance.link.rate_function
    if losses._curves is None or rate_function._gap is None:
        own = type(losses if losses._curves is None else rate_function).__name__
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


def _beyond_the_string(instance: Instance, cause: str) -> str:
    return (
        f"The closed-form method cannot prove an optimum over {instance.frames:,} frames with "
        f"sequential timing, since {cause}; {_OTHERS}"
    )
