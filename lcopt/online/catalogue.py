"""The shipped policies by name, for the command line and for sweeps."""

from typing import TYPE_CHECKING, Any

from lcopt.kernels.instance import Instance
from lcopt.online.laws import DAY, HarvestModel, aligned, fit_law
from lcopt.online.node import Constraints
from lcopt.system import checks
from lcopt.system.link import Link

if TYPE_CHECKING:
    from lcopt.online.policy import Policy

POLICY_NAMES = (
    "optimal",
    "mean-value",
    "greedy",
    "stationary",
    "persistence",
    "same-time-yesterday",
)

#: Past these frames `Optimal` is slow, and `Stationary` does about as well.
LONG_HORIZON = 250

#: A receding horizon spans a day, within these numbers of frames.
_HORIZONS = 24, 1440


def build_policy(
    name: str,
    link: Link,
    harvest: Any,
    law: HarvestModel | None = None,
    constraints: Constraints = None,
) -> "Policy":
    """Build a policy for the length and the step of `harvest`.

    Args:
        name: One of `POLICY_NAMES`.
        link: The radio.
        harvest: As for `lcopt.solve`.
        law: The statistics that the policy knows. By default they are fitted to `harvest`.
        constraints: The rules that it keeps.
    """
    # Every command lists the names, and should not wait for the policies.
    from lcopt import policies

    checks.choice("policy", name, POLICY_NAMES)
    instance = Instance.of(link, harvest)
    link, frames = instance.link, instance.frames
    if name == "greedy":
        return policies.Greedy(link, constraints)
    if name in ("persistence", "same-time-yesterday"):
        day = round(DAY * frames / instance.total_time)
        horizon = day if _HORIZONS[0] <= day <= _HORIZONS[1] else _HORIZONS[0]
        forecast = policies.persistence if name == "persistence" else policies.same_time_yesterday
        return policies.RecedingHorizon(link, forecast, horizon, constraints)
    law = fit_law(instance.source, link) if law is None else law
    if name == "optimal":
        tolerance, law = 1e-5 if frames <= LONG_HORIZON else 1e-3, aligned(law, instance)
        return policies.Optimal(link, law, frames, tolerance=tolerance, constraints=constraints)
    if name == "mean-value":
        return policies.MeanValue(link, law, constraints=constraints)
    return policies.Stationary(link, law, constraints=constraints)
