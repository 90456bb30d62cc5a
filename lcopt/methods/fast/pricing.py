"""From a plan's prices to those that the checker reads, which cover every phase of the link."""

import numpy as np

from lcopt.check.limits import NO_LIMITS, Limits
from lcopt.compiler.jit import kernel
from lcopt.kernels.instance import Instance
from lcopt.kernels.lowering import lower_frames, priced_phases
from lcopt.kernels.response import Prices, at, frame_at, load_price, respond_near
from lcopt.methods.fast.problem import Charges, Plan, Problem, has_no_storage
from lcopt.system.checks import Array, read_only


def for_checker(
    instance: Instance, limits: Limits, problem: Problem, charges: Charges, plan: Plan
) -> tuple[Array, Array]:
    """Return λ for the link's phases, (K, phases), and ν for the solvers' transmit phases."""
    prices, no_storage = plan.prices, has_no_storage(instance)
    if no_storage or not (limits.peak_power.all() and limits.duty_cycle.all()):
        # The solvers were told that some frames cannot send. The checker needs their prices too.
        unlimited = limits._replace(
            peak_power=NO_LIMITS.peak_power, duty_cycle=NO_LIMITS.duty_cycle
        )
        attenuation = lower_frames(instance, unlimited).attenuation
        frames = lower_frames(instance, limits)._replace(attenuation=attenuation)
        problem = problem._replace(frames=frames, repeats=np.zeros(instance.frames, np.bool_))
    if no_storage:
        prices = _without_storage(problem, charges, plan)
    loads = np.zeros((instance.frames, max(prices.shape[1] - 1, 1)))
    _price_loads(problem, charges, prices, plan, loads)
    if prices.shape[1] != instance.link.phases:
        prices = prices.take(priced_phases(problem.radio, instance.link.phases), axis=1)
    return read_only(prices.view()), loads


def _without_storage(problem: Problem, charges: Charges, plan: Plan) -> Array:
    """Price each transmit phase at its marginal rate, at which it neither stores nor draws."""
    frames, layers = problem.frames, np.asarray(problem.radio.layers)
    power = np.maximum(frames.surplus, 0.0)[:, None]
    marginal = layers["weight"] / (layers["noise"] * frames.attenuation[:, None] + power)
    if problem.radio.superposed and layers.size:
        marginal = marginal.max(axis=1, keepdims=True)
    marginal *= np.where(power > 0, 1.0, 1 + 1e-12)  # Rounding must not make a first watt pay.
    paid = (charges.objective * frames.weight + plan.rate_prices)[:, None]
    needed = np.where(power < frames.most_power[:, None], paid * marginal - charges.power, 0.0)
    idle = np.where(frames.idle_flow < 0, plan.prices[:, 0], 0.0)[:, None]
    return np.hstack([idle, np.maximum(needed, idle)])


@kernel
def _price_loads(
    problem: Problem, charges: Charges, prices: Array, plan: Plan, loads: Array
) -> None:
    rate_prices, near = plan.rate_prices, np.inf
    for k in range(len(loads)):
        frame = frame_at(problem.frames, k)
        bits = charges.objective * at(problem.frames.weight, k) + rate_prices[k]
        if frame.attenuation == np.inf or bits == 0:
            continue
        same = problem.repeats[k] and rate_prices[k] == rate_prices[k - 1]
        for m in range(1, prices.shape[1]):
            if same and prices[k, m] == prices[k - 1, m]:
                loads[k, m - 1] = loads[k - 1, m - 1]
            else:
                paid = Prices(prices[k, m], bits, charges.power, charges.wear)
                response = respond_near(problem.radio, frame, m, paid, plan.power[k, m] or near)
                near = response.operation.power
                loads[k, m - 1] = load_price(problem.radio, frame, paid, response)


@kernel
def never_rising(problem: Problem, prices: Array, cyclic: float) -> float:
    """Raise prices, in place, until none pays for holding energy. Return the price of the cycle.

    A battery that never fills needs this: the slightest rise would count for its whole capacity.
    """
    for _ in range(1 + problem.trades):
        least = cyclic
        for k in range(len(prices) - 1, -1, -1):
            for m in range(prices.shape[1] - 1, -1, -1):
                least = prices[k, m] = max(prices[k, m], least)
            least *= at(problem.store.retention, k)
        cyclic = max(cyclic, least) if problem.trades else cyclic
    return cyclic
