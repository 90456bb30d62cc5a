"""The battery: how much it holds, how full it starts and what it loses."""

import dataclasses
import math
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.losses import Losses, Lossless
from lcopt.system.quantities import check_quantities, quantities_of, quantity


@dataclass(frozen=True)
class Battery:
    """An energy store. When full, it discards what it cannot hold.

    Attributes:
        capacity: B_max, J. It may be 0, or `math.inf` for no limit.
        initial: B_0, the level before the first frame, J.
        losses: F_c and F_d.
        leakage: The rate of self-discharge, 1/s. As a frame of length τ opens, the level is
            multiplied by ρ = exp(−leakage·τ).

    Examples:
        >>> import lcopt
        >>> supercapacitor = lcopt.Battery(capacity=20.0, initial=10.0, leakage=1e-6)
    """

    capacity: float = quantity(math.inf, "J", partial(checks.number, infinite=True))
    initial: float = quantity(0.0, "J")
    losses: Losses = field(default_factory=Lossless)
    leakage: float = quantity(0.0, "1/s", version=2)

    def __post_init__(self) -> None:
        check_quantities(self, BATTERY_QUANTITIES)
        checks.instance_of("losses", self.losses, Losses)._check()
        if self.initial > self.capacity:
            raise InputError(
                f"initial is {self.initial:.12g} J, above the capacity of {self.capacity:.12g} J; "
                "lower the initial level or raise the capacity."
            )


BATTERY_QUANTITIES = quantities_of(Battery)


class Datasheet(NamedTuple):
    """The figures of a battery that were typed in a form which follows its capacity.

    They are no field of a `Battery`: only sizing reads them, and `dataclasses.replace` drops them.

    Attributes:
        leak_power: What a leakage current takes from the full store, W.
        start_share: The initial level as a share of the capacity.
    """

    leak_power: float | None = None
    start_share: float | None = None


def with_datasheet(battery: Battery, figures: Datasheet) -> Battery:
    """Attach the `figures` from which a new battery's fields were found, and return it."""
    if figures != Datasheet():
        checks.settle(battery, _datasheet=figures)
    return battery


def datasheet_of(battery: Battery) -> Datasheet:
    """Return the figures that follow the battery's capacity."""
    return vars(battery).get("_datasheet", Datasheet())


def with_capacity(battery: Battery, capacity: float) -> Battery:
    """Return what a user would get by typing in another capacity, J.

    An initial level in joules is cut to it, and so is one in percent if there is no limit.
    """
    (power, share), initial, leakage = datasheet_of(battery), battery.initial, battery.leakage
    if share is not None and capacity < math.inf:
        initial = share * capacity
    if power is not None and capacity > 0:
        leakage = power / capacity
    sized = dataclasses.replace(
        battery, capacity=capacity, initial=min(initial, capacity), leakage=leakage
    )
    return with_datasheet(sized, datasheet_of(battery))
