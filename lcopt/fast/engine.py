"""Run the compiled stages in turn: relax, prove, and if the proof falls short, repair and prove."""

import dataclasses
import time

import numpy as np

from lcopt.fast import proof, relaxation
from lcopt.fast.plan import Plan, empty_plan
from lcopt.fast.radio import Radio, radio_of
from lcopt.fast.repair import Aim, repair, without_battery
from lcopt.fast.watch import Watch
from lcopt.results.bound import admissible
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
    started = time.perf_counter()
    read_only(instance.harvest)  # Unpickling loses the flag, and numba would compile again.
    radio, plan = radio_of(instance), empty_plan(instance.frames, instance.link.phases)
    # Aiming well inside the tolerance costs little, since both stages converge superlinearly.
    accuracy = max(options.tolerance / 1000, 1e-13)

    with Watch(options, instance.frames) as watch:
        if radio.capacity == 0 and not radio.interleaved:
            without_battery(instance, radio, plan)
            guess, passes = None, 1
        else:
            guess, passes = _relax(instance, radio, plan, accuracy, watch)
        best = _prove(instance, radio, plan, options)
        attempts = [_attempt("fast: prices", watch, best, started, passes)]

        if guess and not radio.interleaved and best.gap > 10 * accuracy and not watch.stopped:
            started = time.perf_counter()
            plan = plan._replace(prices=plan.prices.copy())
            frame_bits = max(best.bits, 1e-9 * best.upper_bound) / instance.frames
            iterations = repair(instance, radio, plan, Aim(accuracy, frame_bits, guess), watch)
            plan = plan._replace(
                prices=admissible(instance, np.nan_to_num(plan.prices, copy=False))
            )
            best = min(_prove(instance, radio, plan, options), best, key=lambda found: found.gap)
            attempts.append(_attempt("fast: phase order", watch, best, started, iterations))

    reason = _STOPPED[watch.stopped] if watch.stopped and not best.certified else None
    return dataclasses.replace(best, attempts=tuple(attempts), reason=reason)


def _relax(
    instance: Instance, radio: Radio, plan: Plan, accuracy: float, watch: Watch
) -> tuple[float, int]:
    """Fill `plan` with the relaxation's answer. Return a typical price, and the passes made."""
    search = relaxation.begin(radio, instance.harvest, plan, accuracy)
    while (done := int(search.cursor[0])) < instance.frames:
        budget = _SLICE if watch.proceed("pricing energy", done) else 0
        relaxation.advance(radio, instance.harvest, search, plan, budget)
    return search.guess, round(search.cursor[1] / (instance.frames * search.candidates.size))


def _prove(instance: Instance, radio: Radio, plan: Plan, options: Options) -> Solution:
    """Round the plan, replay it and bound it."""
    schedule, bits = proof.replay(instance, radio, proof.round_plan(instance, radio, plan))
    upper = proof.upper_bound(radio, instance.harvest, read_only(plan.prices))
    return Solution(
        link=instance.link,
        harvest=instance.trace,
        schedule=schedule,
        prices=plan.prices,
        bits=bits,
        objective=bits,
        upper_bound=upper,
        gap=proven_gap(bits, upper),
        tolerance=options.tolerance,
        method="fast",
    )


def _attempt(name: str, watch: Watch, best: Solution, started: float, iterations: int) -> Attempt:
    return Attempt(
        name=name,
        status=watch.stopped or "finished",
        gap=best.gap,
        seconds=time.perf_counter() - started,
        iterations=iterations,
    )
