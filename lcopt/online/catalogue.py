"""The shipped policies by name, for the command line and for sweeps."""

from typing import Any

import numpy as np

from lcopt.online.bellman import slot_of
from lcopt.online.laws import (
    DAY,
    Clock,
    HarvestDistribution,
    HarvestModel,
    MarkovHarvest,
    RandomPackets,
    frames_in,
)
from lcopt.online.lookahead import (
    Greedy,
    MeanValue,
    RecedingHorizon,
    persistence,
    same_time_yesterday,
)
from lcopt.online.node import Constraints, Node
from lcopt.online.optimal import Optimal, Stationary
from lcopt.online.policy import Moment, Policy
from lcopt.system import checks
from lcopt.system.harvest import Trace
from lcopt.system.instance import Instance
from lcopt.system.link import Link
from lcopt.system.packets import Packets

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


def fit_law(harvest: Trace | Packets, link: Link | None = None) -> HarvestModel:
    """Return the richest model that a harvest, with one value for each frame, is long enough for.

    `link` gives the frame length of packets that have no times.
    """

    if isinstance(harvest, Packets):
        step = harvest._lengths if harvest.times is not None else link and link.frame_length
        return RandomPackets(fit_law(Trace(harvest.energy, _one(step, 1.0), harvest.start), link))
    slots = 0 if np.ndim(harvest.step) else frames_in(DAY, harvest.step)
    model: HarvestModel
    if 1 < slots <= _MOST_SLOTS and len(harvest) >= _LEAST_DAYS * slots:
        model = MarkovHarvest.fit(harvest)
    elif len(harvest) >= _LEAST_FOR_CHAIN:
        model = MarkovHarvest.fit(harvest.power if np.ndim(harvest.step) else harvest, period=None)
    else:
        model = HarvestDistribution.fit(harvest)
    return model


def _one(step: Any, default: float) -> Any:
    """Return lengths by frame as one number if they are alike."""
    if step is None:
        return default
    return step if np.ptp(step) else float(np.max(step))


def build_policy(
    name: str,
    link: Link,
    harvest: Any,
    law: HarvestModel | None = None,
    constraints: Constraints = None,
) -> Policy:
    """Build a policy for the length and the step of `harvest`.

    Args:
        name: One of `POLICY_NAMES`.
        link: The radio.
        harvest: As for `lcopt.solve`.
        law: The statistics that the policy knows. By default they are fitted to `harvest`.
        constraints: The rules that it keeps.
    """

    checks.choice("policy", name, POLICY_NAMES)
    instance = Instance.of(link, harvest)
    link, frames = instance.link, instance.frames
    if name == "greedy":
        return Greedy(link, constraints)
    if name in ("persistence", "same-time-yesterday"):
        day = round(DAY * frames / instance.total_time)
        horizon = day if _HORIZONS[0] <= day <= _HORIZONS[1] else _HORIZONS[0]
        forecast = persistence if name == "persistence" else same_time_yesterday
        return RecedingHorizon(link, forecast, horizon, constraints)
    law = fit_law(instance.source, link) if law is None else law
    if name == "optimal":
        tolerance, law = 1e-5 if frames <= LONG_HORIZON else 1e-3, aligned(law, instance)
        return Optimal(link, law, frames, tolerance=tolerance, constraints=constraints)
    if name == "mean-value":
        return MeanValue(link, law, constraints=constraints)
    return Stationary(link, law, constraints=constraints)


def aligned(law: HarvestModel, instance: Instance) -> HarvestModel:
    """Return `law` with its cycle turned to begin at the time of day at which the trace does."""

    if isinstance(law, RandomPackets):
        return RandomPackets(aligned(law.law, instance))
    if not isinstance(law, MarkovHarvest) or law.start is None:
        return law
    node = Node(instance.link)
    slot = slot_of(node.at(0), law, Moment(node, 0, Clock.of(instance.source), False))
    values, moves = (np.roll(table, -slot, axis=0) for table in (law.values, law.transitions))
    start = law.start + slot * node.at(0).length
    least = None if law._least is None else np.roll(law._least, -slot)
    return law._with(values, moves, start, least)
