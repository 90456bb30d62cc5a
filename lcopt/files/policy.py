"""Save and load a stationary policy: its link, its law and its table of the worth of energy."""

from typing import Any

import numpy as np

from lcopt.files.atomic import PathLike
from lcopt.files.container import Container, write_container
from lcopt.files.records import (
    link_from_record,
    link_to_record,
    rules_from_record,
    rules_to_record,
    version_for,
)
from lcopt.online.bellman import unchanging
from lcopt.online.harvest_models import (
    HarvestDistribution,
    HarvestModel,
    RandomPackets,
)
from lcopt.online.markov import MarkovHarvest
from lcopt.online.shortfall import MISSED_PRICE, shortfall_prices
from lcopt.online.stationary import Stationary
from lcopt.system import checks

#: Format 2 adds rules, packets, the prices of a shortfall and a link's newer fields. A policy with
#: none of these is written as format 1.
FORMAT = 2


def save_policy(policy: Stationary, path: PathLike) -> None:
    """Write `policy`, whole or not at all."""
    law = policy.law.law if isinstance(policy.law, RandomPackets) else policy.law
    step, start = law._clock
    model = "markov" if isinstance(law, MarkovHarvest) else "independent"
    header: dict[str, Any] = {
        "link": link_to_record(policy.link),
        "law": {"model": model, "step": step, "start": start},
        "average_rate": policy.average_rate,
    }
    arrays = {
        "harvest": law._powers,
        "transitions": law._onward,
        "levels": policy._knots,
        "worth": policy._values,
    }
    version = 2 if policy.constraints or policy.law._packets else version_for(policy.link)
    if version > 1:
        header["law"]["packets"] = policy.law._packets
        header["constraints"] = rules_to_record(policy.constraints)
        header["prices"] = {"unserved": policy.unserved_price, "missed": policy.missed_price}
    write_container(path, "policy", version, header, arrays)


def policy_from_container(container: Container) -> Stationary:
    """Return the policy that `save_policy` wrote. It decides exactly as the original did."""
    with container.reading(FORMAT):
        header, law = container.header, _law(container)
        if checks.flag("packets", header["law"].get("packets", False)):
            law = RandomPackets(law)
        rules = rules_from_record(header.get("constraints", {}))
        node = unchanging(link_from_record(header["link"]), law, rules, "Stationary")
        stated = header.get("prices", {"unserved": None, "missed": MISSED_PRICE})
        prices, now = shortfall_prices(node, stated["unserved"], stated["missed"]), node.at(0)
        knots = checks.vector("levels", container.arrays["levels"], "J")
        values = checks.array("worth", container.arrays["worth"], 3)
        if values.shape != (*law._onward.shape[:2], knots.size):
            raise ValueError("its table does not fit its law")
        if knots[0] > now.reserve or knots[-1] > now.capacity or (np.diff(knots) <= 0).any():
            raise ValueError("its levels do not rise from 0, or the reserve, within the capacity")
        rate = checks.number("average_rate", header["average_rate"], "bit/s")
        policy = object.__new__(Stationary)
        policy._adopt(node, law, prices, knots, values, rate)
        return policy


def _law(container: Container) -> HarvestModel:
    record, arrays = container.header["law"], container.arrays
    power, moves = arrays["harvest"], arrays["transitions"]
    if checks.choice("model", record["model"], ("independent", "markov")) == "markov":
        return MarkovHarvest(power, moves, step=record["step"], start=record["start"])
    return HarvestDistribution(power.ravel(), moves.ravel())
