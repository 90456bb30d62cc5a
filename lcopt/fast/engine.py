"""Run the compiled stages in turn: relax, repair, round, replay and bound."""

import dataclasses
import math
import time

import numpy as np

from lcopt.check.bound import admissible
from lcopt.fast import proof, relaxation
from lcopt.fast.plan import Plan, empty_plan
from lcopt.fast.radio import FLOOR, NOISE, WEIGHT, Radio, radio_of
from lcopt.fast.repair import Repair
from lcopt.fast.watch import Watch
from lcopt.results.options import Options
from lcopt.results.solution import Attempt, Solution, proven_gap
from lcopt.system.checks import read_only
from lcopt.system.instance import Instance

#: The responses to compute between two looks at the clock.
_SLICE = 1_000_000

_STOPPED = {
    "time limit": "The solve was cut short by its time limit.",
    "interrupted": "The solve was cut short by Ctrl-C.",
    "out of memory": "The solve was cut short for lack of memory; timing='interleaved' needs less.",
}


def run(instance: Instance, options: Options) -> Solution:
    """Solve an instance that can send something, and whose physics is a shipped one."""
    read_only(instance.harvest)  # Unpickling loses the flag, and numba would compile again.
    # Aiming well inside the tolerance costs little, since both stages converge superlinearly.
    accuracy = min(max(options.tolerance / 1000, 1e-13), 1e-6)
    first = _solve(instance, options, accuracy)
    if first.certified or first.reason:
        return first
    # The repair shares out its allowance by an estimate of the bits, which can be too high.
    second = _solve(instance, options, accuracy / 30)
    best = first if first.gap < second.gap else second
    attempts = first.attempts + second.attempts
    return dataclasses.replace(best, attempts=attempts, reason=second.reason)


def _solve(instance: Instance, options: Options, accuracy: float) -> Solution:
    """Make one attempt, in which each stage may lose about `accuracy` of the bits."""
    started = time.perf_counter()
    radio, plan = radio_of(instance), empty_plan(instance.frames, instance.link.phases)

    with Watch(options, instance.frames) as watch:
        if radio.capacity == 0 and not radio.interleaved:
            _without_battery(instance, radio, plan)
            iterations, repaired = 1, 0
        else:
            guess, iterations = _relax(instance, radio, plan, accuracy, watch)
            repaired = 0
            if not radio.interleaved:
                repair = Repair(instance, radio, plan, guess, accuracy, watch)
                repair.run()
                iterations, repaired = iterations + repair.iterations, len(repair.misfits)
        # The barrier leaves noise in a window's prices, and with no limit none may rise.
        noisy = repaired and math.isinf(radio.capacity)
        prices = read_only(admissible(instance, plan.prices) if noisy else plan.prices)
        schedule, bits = proof.replay(instance, radio, proof.round_plan(instance, radio, plan))
        upper = proof.upper_bound(radio, instance.harvest, prices)

    gap, seconds = proven_gap(bits, upper), time.perf_counter() - started
    status = watch.stopped or f"finished; {repaired:,} frames repaired"
    return Solution(
        link=instance.link,
        harvest=instance.source,
        schedule=schedule,
        prices=prices,
        bits=bits,
        objective=bits,
        upper_bound=upper,
        gap=gap,
        tolerance=options.tolerance,
        method="fast",
        attempts=(
            Attempt(name="fast", status=status, gap=gap, seconds=seconds, iterations=iterations),
        ),
        reason=_STOPPED[watch.stopped] if watch.stopped and gap > options.tolerance else None,
    )


def _relax(
    instance: Instance, radio: Radio, plan: Plan, accuracy: float, watch: Watch
) -> tuple[float, int]:
    """Fill `plan` with the relaxation's answer. Return a typical price, and the passes made."""
    search = relaxation.begin(instance, radio, plan, accuracy)
    while (done := int(search.cursor[0])) < instance.frames:
        budget = _SLICE if watch.proceed("pricing energy", done) else 0
        relaxation.advance(radio, instance.harvest, search, plan, budget)
    return search.guess, round(search.cursor[1] / (instance.frames * search.candidates.size))


def _without_battery(instance: Instance, radio: Radio, plan: Plan) -> None:
    """Fill `plan` for a battery that holds nothing: each frame radiates its own surplus.

    Each transmit phase is priced at its marginal rate, at which it neither stores nor draws.
    """
    surplus = np.maximum(instance.harvest - radio.circuit_power, 0.0)
    layers = radio.layers
    if radio.superposed:
        layers = layers[np.searchsorted(layers[:, FLOOR], surplus, side="right") - 1, None]
    plan.prices[:, 1:] = layers[..., WEIGHT] / (layers[..., NOISE] + surplus[:, None])
    best = instance.link._layers.phase_rate(surplus[:, None]).argmax(axis=1)
    plan.duration[np.arange(instance.frames), 1 + best] = radio.frame_length
