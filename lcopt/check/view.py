"""What a rule sees: a schedule's quantities as affine cvxpy expressions, in SI units."""

from functools import cached_property
from typing import TYPE_CHECKING, Any

import cvxpy as cp
import numpy as np

from lcopt.check.expressions import at_least_zero
from lcopt.check.replay import Fields
from lcopt.errors import InputError
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.horizon import Horizon
from lcopt.system.link import Link
from lcopt.system.ready_made import OnHorizon, horizon_of

if TYPE_CHECKING:
    import pandas as pd


class View(OnHorizon):
    """A read-only view of a schedule for K frames and N layers, in SI units and bits.

    Every expression is affine and at least 0, so a rule may bound it from either side. Each has one
    meaning under both strategies and both timings. Phase 0 is idle; layer 0 is for the weakest
    state.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1.0], [1.0]), bandwidth=1.0, noise_density=1.0)
        >>> late = {"late": lambda v: v.radiated_energy[0] <= 1.0}
        >>> lcopt.solve(link, [8.0, 0.0], constraints=late).to_frame().bits.round(2).tolist()
        [1.0, 3.0]
    """

    _fields: Fields[cp.Expression]
    _frame_bits: cp.Expression

    def __init__(
        self, instance: Horizon, fields: Fields[cp.Expression], frame_bits: cp.Expression
    ) -> None:
        super().__init__(instance)
        signed = Fields(*map(at_least_zero, fields))
        vars(self).update(_fields=signed, _frame_bits=at_least_zero(frame_bits))

    @property
    def link(self) -> Link:
        """The link."""
        return horizon_of(self).link

    @property
    def harvest(self) -> Array:
        """The harvest as plain numbers, W, shape (K,)."""
        return horizon_of(self).harvest

    @property
    def frames(self) -> int:
        """K."""
        return horizon_of(self).frames

    @property
    def frame_length(self) -> Any:
        """τ, s: one number, or shape (K,) if the link has a length for each frame."""
        return self.link.frame_length

    @property
    def packets(self) -> Array:
        """The energy that arrives as each frame opens, as plain numbers, J, shape (K,)."""
        return horizon_of(self).packets

    @cached_property
    def times(self) -> "pd.DatetimeIndex":
        """When each frame opens, in the harvest's time zone, shape (K,). It needs a clock."""
        if (found := horizon_of(self).times()) is None:
            raise InputError(
                "times needs a harvest with a clock, and this one has no dates; give a pandas "
                "Series with a time index, or a Trace or Packets with a start."
            )
        return found

    @cached_property
    def level(self) -> cp.Expression:
        """The battery level before each frame opens and at the end, J, shape (K + 1,)."""
        return self._fields.level[:: 1 if horizon_of(self).interleaved else self.link.phases]

    @cached_property
    def phase_level(self) -> cp.Expression:
        """The level after each phase, J, shape (K, phases). Only sequential timing has one."""
        if horizon_of(self).interleaved:
            raise InputError(
                "phase_level has no meaning under interleaved timing, where the phases alternate "
                "finely; use level, or timing='sequential'."
            )
        return cp.reshape(self._fields.level[1:], (self.frames, self.link.phases), order="C")

    @property
    def frame_bits(self) -> cp.Expression:
        """The expected bits of each frame, shape (K,)."""
        return self._frame_bits

    @cached_property
    def layer_bits(self) -> cp.Expression:
        """The expected bits of each layer, shape (K, N). A row sums to `frame_bits`."""
        decoded = np.tile(self.link.channel.decode_probabilities, (self.frames, 1))
        return cp.multiply(decoded, self.sent_bits)

    @property
    def sent_bits(self) -> cp.Expression:
        """The bits sent in each layer, whether decoded or not, shape (K, N)."""
        return self._fields.sent_bits

    @property
    def duration(self) -> cp.Expression:
        """The length of each phase, s, shape (K, phases)."""
        return self._fields.duration

    @cached_property
    def on_time(self) -> cp.Expression:
        """The time for which each frame transmits, s, shape (K,)."""
        return cp.sum(self.duration[:, 1:], axis=1)

    @property
    def phase_radiated(self) -> cp.Expression:
        """The energy that each phase radiates, J, shape (K, phases)."""
        return self._fields.radiated

    @cached_property
    def radiated_energy(self) -> cp.Expression:
        """The energy that each frame radiates, J, shape (K,)."""
        return cp.sum(self.phase_radiated, axis=1)

    @property
    def stored(self) -> cp.Expression:
        """The energy that enters the cell in each phase, after losses, J, shape (K, phases)."""
        return self._fields.stored

    @property
    def drawn(self) -> cp.Expression:
        """The energy that each phase draws from the cell, before losses, J, shape (K, phases).

        The idle phase draws for the sleep load. What leaks away is not counted.
        """
        return self._fields.drawn

    def __getattr__(self, name: str) -> Any:
        names = [field for field in vars(View) if not field.startswith("_")]
        raise AttributeError(
            f"The view has no field {name!r}; it has {', '.join(names)}."
            f"{checks.suggest(name, names)}"
        )

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"The view is read-only; to fix {name}, return a constraint with ==.")

    def __delattr__(self, name: str) -> None:
        raise AttributeError("The view is read-only.")

    def __repr__(self) -> str:
        link = self.link
        return f"View({self.frames:,} frames, {link.phases} phases, {link.channel.layers} layers)"


def expressions_of(view: View) -> list[cp.Expression]:
    """Return the fields behind a view, and last the frames' bits."""
    return [*view._fields, view._frame_bits]
