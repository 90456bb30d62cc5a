"""Statistical models of the harvest: what all share, independent frames, and packets."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lcopt.errors import InputError
from lcopt.online.clustering import cluster
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.harvest import MOST_STEPS, as_trace
from lcopt.system.packets import Packets


class HarvestModel(ABC):
    """What the policies need of a model. Frame k lies in slot k mod `slots` of a cycle.

    An outlook is all that a frame's harvest says about the next: there is one for independent
    frames, and one for each state of a chain.
    """

    #: Whether the values are packets in J, and not powers in W.
    _packets = False

    #: For a fitted model, the least harvest that was measured in each slot, shape (slots,).
    _least: Array | None = None

    @property
    @abstractmethod
    def _powers(self) -> Array:
        """The harvest of each state, W, shape (slots, states)."""

    @property
    @abstractmethod
    def _onward(self) -> Array:
        """The probability of each state in the next frame, shape (slots, outlooks, states)."""

    @property
    @abstractmethod
    def _shares(self) -> Array:
        """The long-run probability of each state, shape (slots, states)."""

    @abstractmethod
    def _outlook(self, slot: int, harvest: Array) -> NDArray[np.intp]:
        """Return the outlook after each of n harvests, W, which need not be a state's."""

    @abstractmethod
    def _key(self) -> tuple[Any, ...]:
        """Return all that defines the model."""

    @abstractmethod
    def scaled(self, factor: float) -> "HarvestModel":
        """Return this model with every power multiplied by `factor`."""

    @property
    def _slots(self) -> int:
        return len(self._powers)

    @property
    def _clock(self) -> tuple[float | None, float | None]:
        """The length of a frame and the time of day of slot 0, s, where they are known."""
        return None, None

    @property
    def mean(self) -> float:
        """The long-run mean harvest, W."""
        return float((self._shares * self._powers).sum() / self._slots)

    def _measured(self, least: Any) -> Self:
        checks.settle(self, _least=least)
        return self

    def sample(self, frames: int, *, traces: int | None = None, seed: int = 0) -> Any:
        """Draw a harvest in W, shape (frames,), or (traces, frames) if `traces` is given.

        With one seed, more traces or more frames only extend what fewer would give.
        """
        return self._draw(frames, traces, seed)

    def _draw(self, frames: int, traces: int | None, seed: int) -> Array:
        frames, seed = checks.count("frames", frames), checks.count("seed", seed, least=0)
        count = 1 if traces is None else checks.count("traces", traces)
        if count * frames > MOST_STEPS:
            raise InputError(
                f"traces is {count:,} and frames is {frames:,}; give at most {MOST_STEPS:,} "
                "frames in all."
            )
        draws = np.empty((count, frames))
        for n, row in enumerate(draws):
            np.random.default_rng([seed, n]).random(out=row)
        first = np.cumsum(self._shares[0])
        if self._onward.shape[:2] == (1, 1):
            power = self._powers[0, np.searchsorted(first, draws * first[-1], side="right")]
        else:
            power, below = np.empty(draws.shape), first[None]
            for frame, draw in enumerate(draws.T):
                slot = frame % self._slots
                state = (draw[:, None] * below[:, -1:] >= below).sum(axis=1)
                power[:, frame] = self._powers[slot, state]
                below = np.cumsum(self._onward[slot, self._outlook(slot, power[:, frame])], axis=1)
        return power[0] if traces is None else power

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HarvestModel) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False, init=False)
class HarvestDistribution(HarvestModel):
    """A harvest that is drawn anew in each frame, as in the paper.

    Attributes:
        values: The powers that it can take, W, ascending. Equal ones are merged.
        probabilities: The probability of each. By default they are all alike.

    Examples:
        >>> import lcopt
        >>> lcopt.HarvestDistribution([0.0, 0.1], [0.75, 0.25]).mean
        0.025
    """

    values: Array
    probabilities: Array

    def __init__(self, values: ArrayLike, probabilities: ArrayLike | None = None) -> None:
        given = checks.vector("values", values, "W")
        if probabilities is None:
            probabilities = np.full(given.size, 1 / given.size)
        distinct, merged = checks.distribution("values", given, probabilities)
        checks.settle(self, values=distinct, probabilities=merged)

    @classmethod
    def fit(cls, harvest: Any, *, states: int = 8) -> Any:
        """Group the powers of a trace into at most `states` values, keeping their mean.

        `Packets` give a `RandomPackets` around such a model.
        """
        if isinstance(harvest, Packets):
            return RandomPackets(cls.fit(harvest.energy, states=states))
        power = as_trace(harvest, None).power
        values, state = cluster(power, checks.count("states", states))
        return cls(values, np.bincount(state) / power.size)._measured(power.min(keepdims=True))

    def scaled(self, factor: float) -> "HarvestDistribution":
        """Return this model with every power multiplied by `factor`."""
        values = self.values * checks.number("factor", factor)
        least = None if self._least is None else self._least * factor
        return HarvestDistribution(values, self.probabilities)._measured(least)

    @property
    def _powers(self) -> Array:
        return self.values[None]

    @property
    def _onward(self) -> Array:
        return self.probabilities[None, None]

    @property
    def _shares(self) -> Array:
        return self.probabilities[None]

    def _outlook(self, slot: int, harvest: Array) -> NDArray[np.intp]:
        return np.zeros(harvest.size, dtype=np.intp)

    def _key(self) -> tuple[Any, ...]:
        return self.values.tobytes(), self.probabilities.tobytes()

    def __repr__(self) -> str:
        if self.values.size > 8:
            return f"HarvestDistribution({self.values.size:,} values, mean {self.mean:.6g} W)"
        values, probabilities = (
            [float(f"{x:.4g}") for x in each] for each in (self.values, self.probabilities)
        )
        return f"HarvestDistribution(values={values}, probabilities={probabilities})"


@dataclass(frozen=True, eq=False)
class RandomPackets(HarvestModel):
    """Energy that arrives in `Packets` of random size, one as each frame opens.

    Attributes:
        law: A `HarvestDistribution` or a `MarkovHarvest`, whose values are taken in J.

    Examples:
        >>> import lcopt
        >>> lcopt.RandomPackets(lcopt.HarvestDistribution([0.0, 2.0])).mean
        1.0
    """

    law: HarvestModel
    _packets = True

    def __post_init__(self) -> None:
        if checked_law(self.law)._packets:
            raise InputError("law is a RandomPackets already; use it as it is.")
        self._measured(self.law._least)

    def sample(self, frames: int, *, traces: int | None = None, seed: int = 0) -> Any:
        """Draw `Packets`, or a list of them if `traces` is given."""
        energy = self._draw(frames, traces, seed)
        return Packets(energy) if traces is None else [Packets(each) for each in energy]

    def scaled(self, factor: float) -> "RandomPackets":
        """Return this model with every packet multiplied by `factor`."""
        return RandomPackets(self.law.scaled(factor))

    _powers = property(lambda self: self.law._powers)
    _onward = property(lambda self: self.law._onward)
    _shares = property(lambda self: self.law._shares)
    _clock = property(lambda self: self.law._clock)

    def _outlook(self, slot: int, harvest: Array) -> NDArray[np.intp]:
        return self.law._outlook(slot, harvest)

    def _key(self) -> tuple[Any, ...]:
        return "packets", self.law._key()

    def __repr__(self) -> str:
        return f"RandomPackets({repr(self.law).replace(' W)', ' J)')})"


def checked_law(law: Any) -> HarvestModel:
    """Return `law` if it is a model of the harvest."""
    if not isinstance(law, HarvestModel):
        raise InputError(
            f"law must be an lcopt.HarvestDistribution or an lcopt.MarkovHarvest, not "
            f"{type(law).__name__}; their `fit` makes one from a trace."
        )
    return law
