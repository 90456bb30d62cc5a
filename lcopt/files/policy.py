"""Save and load a stationary policy: its link, its law and its table of the worth of energy."""

import numpy as np

from lcopt.files.atomic import PathLike
from lcopt.files.container import Container, write_container
from lcopt.files.records import link_from_record, link_to_record
from lcopt.online.bellman import settled
from lcopt.online.harvest_models import HarvestDistribution, HarvestModel, MarkovHarvest
from lcopt.online.stationary import Stationary
from lcopt.system import checks

FORMAT = 1


def save_policy(policy: Stationary, path: PathLike) -> None:
    """Write `policy`, whole or not at all."""
    law = policy.law
    step, start = law._clock
    model = "markov" if isinstance(law, MarkovHarvest) else "independent"
    header = {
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
    write_container(path, "policy", FORMAT, header, arrays)


def policy_from_container(container: Container) -> Stationary:
    """Return the policy that `save_policy` wrote. It decides exactly as the original did."""
    with container.reading(FORMAT):
        law = _law(container)
        link = settled(link_from_record(container.header["link"]), law)
        knots = checks.vector("levels", container.arrays["levels"], "J")
        values = checks.array("worth", container.arrays["worth"], 3)
        if values.shape != (*law._onward.shape[:2], knots.size):
            raise ValueError("its table does not fit its law")
        if knots[0] != 0 or knots[-1] > link.battery.capacity or (np.diff(knots) <= 0).any():
            raise ValueError("its levels do not rise from 0 within the capacity")
        rate = checks.number("average_rate", container.header["average_rate"], "bit/s")
        policy = object.__new__(Stationary)
        policy._adopt(link, law, knots, values, rate)
        return policy


def _law(container: Container) -> HarvestModel:
    record, arrays = container.header["law"], container.arrays
    power, moves = arrays["harvest"], arrays["transitions"]
    if checks.choice("model", record["model"], ("independent", "markov")) == "markov":
        return MarkovHarvest(power, moves, step=record["step"], start=record["start"])
    return HarvestDistribution(power.ravel(), moves.ravel())
