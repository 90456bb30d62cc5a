"""A schedule: what the radio does in every phase of every frame."""

from dataclasses import dataclass

from numpy.typing import ArrayLike

from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array


@dataclass(frozen=True, eq=False, init=False)
class Schedule:
    """The decisions for K frames. Phase 0 is idle; LSC has one more, and LTM one for each layer.

    Only shapes and finiteness are checked here. `lcopt.verify` checks the physics.

    Attributes:
        duration: The length of each phase, s, shape (K, phases).
        charge: V, the power sent to the battery's terminals, W, shape (K, phases).
        discharge: d, the power drawn from the cell, W, shape (K, phases).
        layer_power: The power radiated in each layer while it is sent, W, shape (K, N).
        level: The battery level at frame boundaries, J, shape (K + 1,). The replay derives it,
            and ignores one that is given; it is None until then.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> burst = lcopt.Schedule(
        ...     duration=[[0.5, 0.5]], charge=[[1.5, 0]], discharge=[[0, 1.5]], layer_power=[[3.0]]
        ... )
        >>> round(lcopt.verify(link, [1.5], burst).bits, 6)
        1.0
    """

    duration: Array
    charge: Array
    discharge: Array
    layer_power: Array
    level: Array | None

    def __init__(
        self,
        duration: ArrayLike,
        charge: ArrayLike,
        discharge: ArrayLike,
        layer_power: ArrayLike,
        level: ArrayLike | None = None,
    ) -> None:
        checks.settle(
            self,
            duration=checks.array("duration", duration, 2),
            charge=checks.array("charge", charge, 2),
            discharge=checks.array("discharge", discharge, 2),
            layer_power=checks.array("layer_power", layer_power, 2),
            level=None if level is None else checks.array("level", level, 1),
        )
        frames, phases = self.duration.shape
        for name, found, wanted in (
            ("charge", self.charge, (frames, phases)),
            ("discharge", self.discharge, (frames, phases)),
            ("layer_power", self.layer_power, (frames, self.layer_power.shape[1])),
            ("level", self.level, (frames + 1,)),
        ):
            if found is not None and found.shape != wanted:
                raise InputError(
                    f"{name} has shape {found.shape}, but duration has {frames} frames of "
                    f"{phases} phases; give it shape {wanted}."
                )

    def __repr__(self) -> str:
        frames, phases = self.duration.shape
        return f"Schedule({frames:,} frames, {phases} phases, {self.layer_power.shape[1]} layers)"


def with_level(schedule: Schedule, level: Array) -> Schedule:
    """Return `schedule` with its replayed level, J, shape (K + 1,), without checking it again."""
    result = object.__new__(Schedule)
    checks.settle(result, **{**vars(schedule), "level": checks.read_only(level)})
    return result


def of_checked_arrays(
    duration: Array, charge: Array, discharge: Array, layer_power: Array
) -> Schedule:
    """Return the schedule of read-only arrays that a replay is about to check."""
    result = object.__new__(Schedule)
    decisions = {"duration": duration, "charge": charge, "discharge": discharge}
    checks.settle(result, **decisions, layer_power=layer_power, level=None)
    return result
