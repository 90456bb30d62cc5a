"""A stationary policy as a table that a microcontroller can follow with no arithmetic."""

import os
from typing import TYPE_CHECKING, Any, Protocol, runtime_checkable

import numpy as np

from lcopt.errors import InputError
from lcopt.online.bellman import most_rise, slot_of
from lcopt.online.frame import Decisions, from_flows
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.simulator import BatchPolicy, Decision, Moment, Observation, run_all
from lcopt.online.worth import starting_knots
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.instance import Instance
from lcopt.system.link import Link
from lcopt.system.response import flow_at

if TYPE_CHECKING:
    import pandas as pd

#: The loss is measured on this many seeded traces, of at least so many frames and cycles.
_TRACES, _FRAMES, _CYCLES = 32, 1000, 10


@runtime_checkable
class _Source(Protocol):
    """What a table needs of the stationary policy that it is made from."""

    link: Link
    law: HarvestModel
    _knots: Array

    def _in_slot(self, slot: int, harvest: Array, level: Array) -> Decisions: ...

    def __call__(self, observation: Observation) -> Decision: ...


class LookupTable(BatchPolicy):
    """A policy that rounds the harvest and the level down to a row, and does what the row says.

    A row gives the time and the power of each layer. With more harvest or more charge than the
    row assumes, they are still feasible, and the surplus goes to the battery. Make one with
    `Stationary.lookup_table`, which describes the arguments.

    Attributes:
        loss: The share of the stationary policy's bits that the table gives up, as measured.
    """

    def __init__(self, policy: _Source, *, levels: int = 16, harvest: Any = None) -> None:
        if not isinstance(policy, _Source):
            raise InputError(f"policy is {policy!r}; only a Stationary one has a lookup table.")
        link, law = policy.link, policy.law
        self.link, self.law = link, law
        count = checks.count("levels", levels, least=2)
        self._levels = starting_knots(float(policy._knots[-1]), most_rise(link, law), count)
        self._harvests = [np.union1d(0.0, powers) for powers in law._powers]
        self._rows = [policy._in_slot(slot, *self._cases(slot)) for slot in range(law._slots)]

        frames = max(_FRAMES, _CYCLES * law._slots)
        traces = law.sample(frames, traces=_TRACES) if harvest is None else [harvest]
        instances = [Instance.of(link, trace) for trace in traces]
        full, coarse = (sum(run.bits for run in run_all(instances, p)) for p in (policy, self))
        self.loss: float = 1 - coarse / full if full else 0.0

    def _cases(self, slot: int) -> tuple[Array, Array]:
        """Return the harvest, W, and the level, J, of each row of a slot."""
        harvests = self._harvests[slot]
        return np.repeat(harvests, self._levels.size), np.tile(self._levels, harvests.size)

    def _decide(self, moment: Moment, harvest: Array, level: Array) -> Decisions:
        slot = slot_of(self.link, self.law, moment)
        row = (np.searchsorted(self._harvests[slot], harvest, "right") - 1) * self._levels.size
        row += np.searchsorted(self._levels, level, "right") - 1
        on, layer_power = self._rows[slot].duration[row, 1:], self._rows[slot].layer_power[row]
        superposed = self.link.strategy == "lsc"
        power = layer_power.sum(axis=1, keepdims=True) if superposed else layer_power
        flow = np.where(on > 0, flow_at(self.link, harvest[:, None], power), 0.0)
        return from_flows(self.link, harvest, on, flow)._replace(layer_power=layer_power)

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows in SI units, sorted by `slot`, `harvest` and `level`.

        `idle_time` comes first in a frame. Then each layer i that any row uses is sent for
        `time_i` at `power_i`: all at once under LSC, and one after another under LTM.
        """
        import pandas as pd

        cases = [self._cases(slot) for slot in range(self.law._slots)]
        harvest, level = (np.concatenate(column) for column in zip(*cases, strict=True))
        duration, _, _, power = (np.concatenate(field) for field in zip(*self._rows, strict=True))
        slot = np.repeat(np.arange(len(cases)), [case[0].size for case in cases])
        columns = {"slot": slot, "harvest": harvest, "level": level, "idle_time": duration[:, 0]}
        time = np.broadcast_to(duration[:, 1:], power.shape)
        used = time if self.link.strategy == "ltm" else power
        for layer in np.flatnonzero(used.any(axis=0)):
            columns |= {f"time_{layer}": time[:, layer], f"power_{layer}": power[:, layer]}
        return pd.DataFrame(columns)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` as CSV, whole or not at all."""
        from lcopt.files.spreadsheet import write_csv

        write_csv(self.to_frame(), path)

    def __repr__(self) -> str:
        rows = sum(len(rows.duration) for rows in self._rows)
        return f"LookupTable({rows:,} rows, which lose {self.loss:.2%} of the bits)"
