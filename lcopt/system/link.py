"""The link: everything about the radio but its harvest."""

from dataclasses import dataclass, field
from functools import cached_property

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.battery import Battery
from lcopt.system.channel import Channel
from lcopt.system.layers import Layers
from lcopt.system.rate import RateFunction, SnrGap

STRATEGIES = ("lsc", "ltm")
TIMINGS = ("sequential", "interleaved")


@dataclass(frozen=True)
class Link:
    """An energy-harvesting radio and its channel. Vary a field with `dataclasses.replace`.

    Attributes:
        channel: The fading statistics.
        battery: By default unlimited, lossless and empty.
        strategy: "lsc" superposes the layers in one phase; "ltm" gives each its own phase.
        timing: "sequential" bounds the level after every phase, "interleaved" after every frame.
        circuit_power: P_C, paid while transmitting, W.
        frame_length: τ, s. None takes a trace's own step, or 1 s for plain numbers.
        bandwidth: W, Hz.
        noise_density: N0, W/Hz.
        rate_function: G. The default is Shannon's log2(1 + snr), the only one that LSC takes.
    """

    channel: Channel
    battery: Battery = field(default_factory=Battery)
    strategy: str = "lsc"
    timing: str = "sequential"
    circuit_power: float = 0.0
    frame_length: float | None = None
    bandwidth: float = 1e6
    noise_density: float = 1e-9
    rate_function: RateFunction = field(default_factory=SnrGap)

    def __post_init__(self) -> None:
        checks.instance_of("channel", self.channel, Channel)
        checks.instance_of("battery", self.battery, Battery)
        checks.instance_of("rate_function", self.rate_function, RateFunction)._check()
        checks.choice("strategy", self.strategy, STRATEGIES)
        checks.choice("timing", self.timing, TIMINGS)
        checks.settle(
            self,
            circuit_power=checks.number("circuit_power", self.circuit_power, "W"),
            bandwidth=checks.number("bandwidth", self.bandwidth, "Hz", positive=True),
            noise_density=checks.number("noise_density", self.noise_density, "W/Hz", positive=True),
        )
        if self.frame_length is not None:
            length = checks.number("frame_length", self.frame_length, "s", positive=True)
            checks.settle(self, frame_length=length)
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

    @cached_property
    def _layers(self) -> Layers:
        """The rates that the layers get from power."""
        return Layers(
            noise=self.noise_density * self.bandwidth / self.channel.layer_gains,
            decoded=self.channel.decode_probabilities,
            bandwidth=self.bandwidth,
            superposed=self.strategy == "lsc",
            rate_function=self.rate_function,
        )
