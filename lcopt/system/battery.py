"""The battery: how much it holds, how full it starts and what it loses."""

import math
from dataclasses import dataclass, field

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.losses import Losses, Lossless


@dataclass(frozen=True)
class Battery:
    """An energy store. When full, it discards what it cannot hold.

    Attributes:
        capacity: B_max, J. It may be 0, or `math.inf` for no limit.
        initial: B_0, the level before the first frame, J.
        losses: F_c and F_d.
    """

    capacity: float = math.inf
    initial: float = 0.0
    losses: Losses = field(default_factory=Lossless)

    def __post_init__(self) -> None:
        checks.settle(
            self,
            capacity=checks.number("capacity", self.capacity, "J", infinite=True),
            initial=checks.number("initial", self.initial, "J"),
        )
        checks.instance_of("losses", self.losses, Losses)._check()
        if self.initial > self.capacity:
            raise InputError(
                f"initial is {self.initial:.12g} J, above the capacity of {self.capacity:.12g} J; "
                "lower the initial level or raise the capacity."
            )
