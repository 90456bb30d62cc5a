"""The shipped policies by name, for the command line and for sweeps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lcopt.system import checks
from lcopt.system.harvest import Trace
from lcopt.system.instance import Instance
from lcopt.system.link import Link

if TYPE_CHECKING:
    from lcopt.online.harvest_models import HarvestModel
    from lcopt.online.simulator import Policy

POLICY_NAMES = (
    "optimal",
    "mean-value",
    "greedy",
    "stationary",
    "persistence",
    "same-time-yesterday",
)

#: A fit takes in the time of day only with this many days, of at most so many frames each.
_LEAST_DAYS, _MOST_SLOTS = 7, 1440

#: A fit takes in the frame before only with this many frames.
_LEAST_FOR_CHAIN = 500

#: Past these frames `Optimal` is slow, and `Stationary` does about as well.
LONG_HORIZON = 250

#: A receding horizon spans a day, within these numbers of frames.
_HORIZONS = 24, 1440


def fit_law(trace: Trace) -> "HarvestModel":
    """Return the richest model that a trace, with one step for each frame, is long enough for."""
    from lcopt.online.harvest_models import DAY, HarvestDistribution, MarkovHarvest, frames_in

    slots = frames_in(DAY, trace.step)
    if 1 < slots <= _MOST_SLOTS and len(trace) >= _LEAST_DAYS * slots:
        return MarkovHarvest.fit(trace)
    if len(trace) >= _LEAST_FOR_CHAIN:
        return MarkovHarvest.fit(trace, period=None)
    return HarvestDistribution.fit(trace)


def build_policy(
    name: str, link: Link, harvest: Any, law: "HarvestModel | None" = None
) -> "Policy":
    """Build a policy for the length and the step of `harvest`.

    Args:
        name: One of `POLICY_NAMES`.
        link: The radio.
        harvest: As for `lcopt.solve`.
        law: The statistics that the policy knows. By default they are fitted to `harvest`.
    """
    from lcopt import policies
    from lcopt.online.harvest_models import DAY
    from lcopt.online.simulator import trace_of

    checks.choice("policy", name, POLICY_NAMES)
    instance = Instance.of(link, harvest)
    link = instance.link
    if name == "greedy":
        return policies.Greedy(link)
    if name in ("persistence", "same-time-yesterday"):
        day = round(DAY / instance.frame_length)
        horizon = day if _HORIZONS[0] <= day <= _HORIZONS[1] else _HORIZONS[0]
        forecast = policies.persistence if name == "persistence" else policies.same_time_yesterday
        return policies.RecedingHorizon(link, forecast, horizon)
    law = fit_law(trace_of(instance)) if law is None else law
    if name == "optimal":
        tolerance = 1e-5 if instance.frames <= LONG_HORIZON else 1e-3
        return policies.Optimal(link, aligned(law, instance), instance.frames, tolerance=tolerance)
    return policies.MeanValue(link, law) if name == "mean-value" else policies.Stationary(link, law)


def aligned(law: "HarvestModel", instance: Instance) -> "HarvestModel":
    """Return `law` with its cycle turned to begin at the time of day at which the trace does."""
    from lcopt.online.bellman import slot_of
    from lcopt.online.harvest_models import MarkovHarvest, time_of_day
    from lcopt.online.simulator import Moment, trace_of

    link = instance.link
    if not isinstance(law, MarkovHarvest) or law.start is None:
        return law
    slot = slot_of(link, law, Moment(link, 0, time_of_day(trace_of(instance))))
    values, moves = (np.roll(table, -slot, axis=0) for table in (law.values, law.transitions))
    start = law.start + slot * instance.frame_length
    return MarkovHarvest(values, moves, step=law.step, start=start)
