"""Two senders to set layered coding against: one with a single layer, one that knows the channel.

Each manages its battery in the best way, for the same link and the same known harvest, so

    fixed_rate ≤ LTM ≤ LSC ≤ known_channel.

Both call `lcopt.solve`, so their answers are replayed and proven.
"""

from dataclasses import dataclass, replace
from typing import Any

from lcopt.kernels.instance import Instance
from lcopt.kernels.strategy import strategy_of
from lcopt.offline import solve
from lcopt.results.solution import Solution
from lcopt.system.channel import Channel
from lcopt.system.checks import Array
from lcopt.system.link import Link

__all__ = ["KnownChannel", "fixed_rate", "known_channel"]


@dataclass(frozen=True, eq=False, kw_only=True)
class KnownChannel:
    """What a sender that knows the channel delivers.

    Attributes:
        solutions: The optimum in each state of the link's channel, weakest first.
        probabilities: The probability of each state.
    """

    solutions: tuple[Solution, ...]
    probabilities: Array

    @property
    def bits(self) -> float:
        """The mean over the states of the replayed bits."""
        return float(self.probabilities @ [solution.bits for solution in self.solutions])

    @property
    def average_rate(self) -> float:
        """The expected bits over the whole time, bit/s."""
        return float(self.probabilities @ [solution.average_rate for solution in self.solutions])

    @property
    def certified(self) -> bool:
        """Whether the optimum is proven in every state."""
        return all(solution.certified for solution in self.solutions)

    def __repr__(self) -> str:
        proof = "certified" if self.certified else "NOT certified"
        return f"KnownChannel({self.bits:.8g} bits, {self.average_rate:.6g} bit/s, {proof})"


def fixed_rate(link: Link, harvest: Any, method: str = "auto") -> Solution:
    """Find the best schedule that codes for one channel state, the same in every frame.

    The layer is decoded in that state and in all better ones. Its power, and so its coding rate,
    follows the harvest from frame to frame, and the known path gain, but never the fading.

    Args:
        link: The radio.
        harvest: As for `lcopt.solve`.
        method: As for `lcopt.solve`.

    Returns:
        The solution for the best state. Its link has the channel that this sender sees, namely
        that state, which is `link.channel.layer_gains[0]`, or an outage.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([0.1, 10.0], [0.6, 0.4]))
        >>> lcopt.baselines.fixed_rate(link, [0.01]).link.channel.layer_gains.tolist()
        [10.0]
    """
    instance = Instance.of(link, harvest)
    gains, decoded = link.channel.layer_gains, link.channel.decode_probabilities
    channels = [
        Channel([0.0, gains[i]], [max(1 - decoded[i], 0.0), decoded[i]])
        for i in strategy_of(link).undominated
    ]
    solutions = (_solve_on(channel, instance, method) for channel in channels or [link.channel])
    return max(solutions, key=lambda solution: solution.bits)


def known_channel(link: Link, harvest: Any, method: str = "auto") -> KnownChannel:
    """Find what a sender delivers if it is told the channel's state before the first frame.

    Energy is not shared across states: each state starts from the same level, gets the same
    harvest, and lasts for all K frames. With K = 1, as in the paper's figure, this is exactly
    the sender that knows the channel. With more frames it still bounds LSC and LTM from above,
    but a sender whose channel changes between frames could also save in bad states for good ones.

    Args:
        link: The radio.
        harvest: As for `lcopt.solve`.
        method: As for `lcopt.solve`.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([0.1, 0.3], [0.5, 0.5]))
        >>> round(lcopt.baselines.known_channel(link, [0.01]).bits)
        1500000
    """
    instance, channel = Instance.of(link, harvest), link.channel
    solutions = (_solve_on(Channel([gain], [1.0]), instance, method) for gain in channel.gains)
    return KnownChannel(solutions=tuple(solutions), probabilities=channel.probabilities)


def _solve_on(channel: Channel, instance: Instance, method: str) -> Solution:
    return solve(replace(instance.link, channel=channel), instance.source, method)
