"""The link: everything about the radio but its harvest. `QUANTITIES` lists its numbers."""

import dataclasses
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.battery import BATTERY_QUANTITIES, Battery
from lcopt.system.channel import Channel
from lcopt.system.losses import Curves, curves_of
from lcopt.system.per_frame import PerFrame, key, per_frame, per_frame_or_timed
from lcopt.system.quantities import check_quantities, quantities_of, quantity
from lcopt.system.rate import RateFunction, SnrGap

STRATEGIES = ("lsc", "ltm")
TIMINGS = ("sequential", "interleaved")

_above_zero = partial(checks.number, positive=True)


def _share(name: str, value: Any, _unit: str) -> float:
    return checks.fraction(name, value, positive=True)


@dataclass(frozen=True, eq=False)
class Link:
    """An energy-harvesting radio and its channel. Vary a field with `dataclasses.replace`.

    `frame_length`, `path_gain` and `sleep_power` take one number, or one for each frame. The
    last two also take a pandas Series with a time index, which is aligned with the harvest by
    time and averaged over each frame.

    Attributes:
        channel: The fading statistics.
        battery: By default unlimited, lossless and empty.
        strategy: "lsc" superposes the layers in one phase; "ltm" gives each its own phase.
        timing: "sequential" bounds the level after every phase, "interleaved" after every frame.
        circuit_power: P_C, paid while transmitting, W.
        frame_length: τ, s. None takes the harvest's own steps, or 1 s for plain numbers.
        bandwidth: W, Hz.
        noise_density: N0, W/Hz.
        rate_function: G. The default is Shannon's log2(1 + snr), the only one that LSC takes.
        path_gain: g, linear. It multiplies every state's gain, and the sender knows it. A frame
            with a gain of 0 has no link.
        sleep_power: L, consumed in every phase, the idle one too, W. P_C is paid on top of it.
        amplifier_efficiency: η. Radiating P consumes P/η.

    Examples:
        >>> import lcopt
        >>> battery = lcopt.Battery(capacity=20.0)
        >>> link = lcopt.Link(lcopt.Channel.rayleigh(10), battery, sleep_power=15e-6)
        >>> link.phases
        2
    """

    channel: Channel
    battery: Battery = field(default_factory=Battery)
    strategy: str = "lsc"
    timing: str = "sequential"
    circuit_power: float = quantity(0.0, "W")
    frame_length: PerFrame = quantity(None, "s", partial(per_frame, positive=True), by_frame=True)
    bandwidth: float = quantity(1e6, "Hz", _above_zero)
    noise_density: float = quantity(1e-9, "W/Hz", _above_zero)
    rate_function: RateFunction = field(default_factory=SnrGap)
    path_gain: PerFrame = quantity(1.0, "", per_frame_or_timed, by_frame=True, version=2)
    sleep_power: PerFrame = quantity(0.0, "W", per_frame_or_timed, by_frame=True, version=2)
    amplifier_efficiency: float = quantity(1.0, "", _share, version=2)

    def __post_init__(self) -> None:
        checks.instance_of("channel", self.channel, Channel)
        checks.instance_of("battery", self.battery, Battery)
        checks.instance_of("rate_function", self.rate_function, RateFunction)._check()
        checks.choice("strategy", self.strategy, STRATEGIES)
        checks.choice("timing", self.timing, TIMINGS)
        check_quantities(self, _LINK_QUANTITIES)
        if self.strategy == "lsc" and self.rate_function._gap != 1:
            raise InputError(
                f"rate_function is {self.rate_function!r}, which LSC cannot take: with any G but "
                "log2(1 + snr), the power of superposed layers need not be convex in their rates, "
                "so no optimum could be proven. Use strategy='ltm'."
            )

    @property
    def phases(self) -> int:
        """The phases of a frame, idle included: 2 for LSC and N + 1 for LTM."""
        return 2 if self.strategy == "lsc" else self.channel.layers + 1

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Link) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())

    def _key(self) -> tuple[Any, ...]:
        return tuple(key(getattr(self, each.name)) for each in dataclasses.fields(self))


_LINK_QUANTITIES = quantities_of(Link)

#: The table of fields, which saving, scenarios, sweeps and random instances read.
QUANTITIES = _LINK_QUANTITIES + BATTERY_QUANTITIES


def beyond_the_paper(link: Link) -> list[str]:
    """Name the fields with which `link` leaves the paper's model, for a part that refuses them."""
    return [
        each.name
        for each in QUANTITIES
        if np.ndim(each.of(link)) or (each.version > 1 and not each.is_default(link))
    ]


def losses_of(link: Link) -> Curves:
    """Return what the solvers and the checker read of a link's loss model."""
    return curves_of(link.battery.losses)


def snr_gap_of(link: Link) -> float | None:
    """Return Γ if the link's G is log2(1 + x/Γ), which has closed forms; None for a user's own."""
    return link.rate_function._gap


def has_formulas(link: Link) -> bool:
    """Whether the link has a shipped loss model and rate function, as compiled code needs."""
    return losses_of(link).shipped is not None and snr_gap_of(link) is not None
