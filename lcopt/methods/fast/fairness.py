"""Max-min fairness, as a search on the bits that every frame must send.

A demand t that can be met gives a plan. One that cannot gives prices, among them a price μ_k for
each frame's bits. Any schedule's worst frame then has at most

    Σ μ_k·bits_k / Σ μ_k,   over the frames whose demand was t,

which the checker bounds from the same prices, by less than t. That is Newton's step from above,
and bisection keeps it honest.
"""

import math

import numpy as np

from lcopt.check.bound import Multipliers
from lcopt.methods.fast.budgets import feasible_plan
from lcopt.methods.fast.lowered import Plan
from lcopt.methods.fast.stages import NoScheduleError, Proof, Stages, Witness
from lcopt.rules import min_rate
from lcopt.system.checks import read_only
from lcopt.system.per_frame import compact

_MOST_DEMANDS = 400


def fairest_plan(stages: Stages) -> tuple[Plan, Proof]:
    """Return the plan whose worst frame sends most, and its proof.

    Raises:
        NoScheduleError: No plan keeps the limits.
    """
    limits, instance = stages.limits, stages.instance
    plan, met = feasible_plan(stages), float(limits.least_bits.min())
    nothing = read_only(np.zeros((instance.frames, instance.link.phases)))
    best = stages.prove(Witness(nothing, Multipliers(), nothing, nothing[:, 0]))
    name = stages.problem.unused_name("the demand")
    unmet, demand = math.inf, max(2 * met, instance.link.bandwidth * float(instance.length.min()))
    margin = min(30 * stages.accuracy, 1e-7)
    for attempt in range(1, _MOST_DEMANDS):
        owed = min_rate(demand / instance.link.frame_length)
        tried = stages.under(stages.problem.with_rules({**stages.problem.rules, name: owed}))
        try:
            plan, met = feasible_plan(tried), demand
        except NoScheduleError as failure:
            # At half the price of a bit, a frame that can send nothing shows a bound of exactly 0.
            for share in (1.0,) if met else (1.0, 0.5):
                proof = _bound_on_worst_frame(stages, failure.witness, demand, share)
                best = proof if proof and proof.bound.value < best.bound.value else best
            unmet = min(demand, max(best.bound.value, 0.0))
        if met >= unmet * (1 - 2 * margin) or not stages.watch.proceed("sharing bits", 0):
            break
        if unmet == math.inf:
            demand *= 8
        elif unmet == best.bound.value and attempt % 3:
            demand = unmet * (1 - margin)
        else:
            demand = math.sqrt(met * unmet) if met else unmet / 8
    return plan, best


def _bound_on_worst_frame(
    stages: Stages, witness: Witness | None, demand: float, share: float
) -> Proof | None:
    """Return the bound of the module's docstring, for a `share` of μ, and with Σ μ_k made 1."""
    if witness is None:
        return None
    rate, radiated, drawn, cyclic, _ = witness.multipliers
    rate, raised = share * rate, stages.limits.least_bits <= demand
    if not (total := float((rate * raised).sum())) > 0:
        return None
    rules = Multipliers(
        compact(rate * ~raised / total), radiated / total, drawn / total, cyclic / total
    )
    prices, loads = read_only(witness.prices / total), witness.load_prices / total
    return stages.prove(Witness(prices, rules, loads, compact(rate / total)), rate * raised)
