"""Max-min fairness, as a search on the bits that every frame must send.

A demand t that can be met gives a plan. One that cannot gives prices, among them a price μ_k for
each frame's bits. Any schedule's worst frame then has at most

    (the bound from those prices, with nothing demanded of the frames whose demand was t) / Σ μ_k

bits, which is less than t. That is Newton's step from above, and bisection keeps it honest.
"""

import math

import numpy as np

from lcopt.check.bound import Multipliers
from lcopt.methods.fast.budgets import feasible_plan
from lcopt.methods.fast.problem import Plan
from lcopt.methods.fast.stages import NoScheduleError, Proof, Stages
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
    nothing = np.zeros((instance.frames, instance.link.phases))
    best = Proof(
        math.inf, 0.0, read_only(nothing), Multipliers(), nothing, nothing[:, 0], nothing[:, 0]
    )
    unmet, demand = math.inf, max(2 * met, instance.link.bandwidth * float(instance.length.min()))
    margin = min(30 * stages.accuracy, 1e-7)
    for attempt in range(1, _MOST_DEMANDS):
        tried = stages.under(
            limits._replace(least_bits=compact(np.maximum(limits.least_bits, demand)))
        )
        try:
            plan, met = feasible_plan(tried), demand
        except NoScheduleError as failure:
            # At half the price of a bit, a frame that can send nothing shows a bound of exactly 0.
            for share in (1.0,) if met else (1.0, 0.5):
                proof = failure.proof and _bound_on_worst_frame(
                    stages, failure.proof, demand, share
                )
                best = proof if proof and proof.bound < best.bound else best
            unmet = min(demand, best.bound)
        if met >= unmet * (1 - 2 * margin) or not stages.watch.proceed("sharing bits", 0):
            break
        if unmet == math.inf:
            demand *= 8
        elif unmet == best.bound and attempt % 3:
            demand = unmet * (1 - margin)
        else:
            demand = math.sqrt(met * unmet) if met else unmet / 8
    return plan, best


def _bound_on_worst_frame(
    stages: Stages, proof: Proof, demand: float, share: float
) -> Proof | None:
    """Return the bound of the module's docstring, for a `share` of μ, and with Σ μ_k made 1."""
    limits, (rate, radiated, drawn, cyclic, _) = stages.limits, proof.multipliers
    rate, raised = compact(share * rate), limits.least_bits <= demand
    own = limits._replace(least_bits=compact(np.where(raised, 0.0, limits.least_bits)))
    if not (total := float((rate * raised).sum())) > 0:
        return None
    it = stages.bound(own, proof.prices, proof.multipliers._replace(rate=rate), proof.load_prices)
    rules = Multipliers(
        compact(rate * ~raised / total), radiated / total, drawn / total, cyclic / total, 0.0
    )
    prices, loads, air_time = (
        read_only(it.prices / total),
        it.load_prices / total,
        it.air_time / total,
    )
    bound = max(it.bound, 0.0) / total
    return Proof(bound, it.rounding / total, prices, rules, loads, air_time, compact(rate / total))
