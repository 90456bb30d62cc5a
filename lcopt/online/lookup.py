"""A policy as a table that a microcontroller can follow with no arithmetic."""

import copy
import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from lcopt.errors import InputError
from lcopt.kernels.instance import Instance
from lcopt.online.bellman import highest_level, slot_of, unchanging
from lcopt.online.decisions import Decisions, from_powers
from lcopt.online.harvest_models import HarvestModel
from lcopt.online.node import Constraints, combined
from lcopt.online.optimal import Optimal
from lcopt.online.policy import BatchPolicy, Moment, Policy, batches, checked_policy
from lcopt.online.rows import Rows, Source
from lcopt.online.simulator import drawn_instances, run_all
from lcopt.system import checks
from lcopt.system.checks import Array
from lcopt.system.link import Link

if TYPE_CHECKING:
    import pandas as pd

    from lcopt.files.c_header import Header

#: The loss is measured on this many seeded traces, of at least so many frames and cycles.
_TRACES, _FRAMES, _CYCLES = 32, 1000, 10

#: A function is asked one frame at a time, so it gets fewer.
_FUNCTION_TRACES = 4


class LookupTable(BatchPolicy):
    """A policy that rounds the harvest and the level down to a row, and does what the row says.

    A row gives the time and the power of each layer. With more harvest or more charge than the
    row assumes, they are still feasible and legal, and the surplus goes to the battery.

    Args:
        policy: Any policy that depends only on the slot, the harvest and the level.
        levels: The rows for each slot and harvest. Under rules or a sleep load they lie where the
            decision changes, so there may be fewer, and `min_rate` adds one.
        harvest: A trace on which to measure the loss. By default, seeded draws from the law.
        link: The radio, for a policy that has no `link` of its own.
        law: Gives the slots and the harvests that get rows, for a policy that has no `law`.
        constraints: Rules that every row must keep, besides the policy's own.

    Attributes:
        loss: The share of the policy's bits that the table gives up, as measured.

    Examples:
        >>> import lcopt
        >>> link = lcopt.Link(lcopt.Channel([1], [1]), lcopt.Battery(capacity=0.01))
        >>> law = lcopt.HarvestDistribution([0.0, 0.004])
        >>> steady = lambda seen: seen.transmit(0.002)
        >>> table = lcopt.policies.LookupTable(steady, levels=5, link=link, law=law)
        >>> len(table.to_frame())
        10
    """

    def __init__(
        self,
        policy: Policy,
        *,
        levels: int = 16,
        harvest: Any = None,
        link: Link | None = None,
        law: HarvestModel | None = None,
        constraints: Constraints = None,
    ) -> None:
        if isinstance(checked_policy(policy), Optimal):
            raise InputError(
                "Optimal decides by the frames that are left, so it cannot become a table of "
                "slots, harvests and levels; use Stationary."
            )
        link, self.law = _own(policy, "link", link), _own(policy, "law", law)
        rules = combined(getattr(policy, "constraints", None), constraints)
        self._node = node = unchanging(link, self.law, rules, "A lookup table")
        top = highest_level(node.link, node.at(0), self.law)
        self._source = Source(policy, node, self.law, top, checks.count("levels", levels, least=2))

        if harvest is not None:
            self._instances = [Instance.of(node.link, harvest)]
        else:
            traces = _TRACES if batches(policy, node.link) else _FUNCTION_TRACES
            draws = self.law._draw(max(_FRAMES, _CYCLES * self.law._slots), traces, 0)
            self._instances = drawn_instances(node.link, self.law, draws)
        rows = [self._source.rows(slot) for slot in range(self.law._slots)]
        self._policy_bits = self._bits(policy)
        self._adopt(rows)

    def _adopt(self, rows: list[Rows]) -> None:
        """Take the rows of each slot, and measure their loss."""
        self._rows, self._keys = rows, [each.harvest + 1j * each.level for each in rows]
        self.loss: float = 1 - self._bits(self) / self._policy_bits if self._policy_bits else 0.0

    def _with_rows(self, rows: list[Rows]) -> "LookupTable":
        other = copy.copy(self)
        other._adopt(rows)
        return other

    def _bits(self, policy: Policy) -> float:
        runs = run_all(self._instances, policy, self.constraints, self.law._clock[1])
        return sum(run.bits for run in runs)

    def _decide(self, moment: Moment, arrival: Array, level: Array) -> Decisions:
        now = self._node.at(0)
        slot, power = slot_of(now, self.law, moment), moment.power(arrival)
        if moment.packets != self.law._packets:
            own, found = ("packets", "a power") if self.law._packets else ("powers", "packets")
            raise InputError(
                f"The table's rows are {own}, but this harvest is {found}; build the policy with "
                "a law that is fitted to such a harvest."
            )
        rows = self._rows[slot]
        harvest = rows.harvest[np.searchsorted(rows.harvest, arrival, "right") - 1]
        row = np.searchsorted(self._keys[slot], harvest + 1j * level, "right") - 1
        return from_powers(self.link, now, power, rows.on[row], rows.layer_power[row])

    def to_frame(self) -> "pd.DataFrame":
        """Return the rows in SI units, sorted by `slot`, `harvest` and `level`.

        `idle_time` comes first in a frame. Then each layer i that any row uses is sent for
        `time_i` at `power_i`: all at once under LSC, and one after another under LTM.
        """
        import pandas as pd

        harvest, level, on, power = (np.concatenate(x) for x in zip(*self._rows, strict=True))
        slot = np.repeat(np.arange(len(self._rows)), [rows.level.size for rows in self._rows])
        idle = np.maximum(self._node.at(0).length - on.sum(axis=1), 0.0)
        columns = {"slot": slot, "harvest": harvest, "level": level, "idle_time": idle}
        time = np.broadcast_to(on, power.shape)
        used = time if self.link.strategy == "ltm" else power
        for layer in np.flatnonzero(used.any(axis=0)):
            columns |= {f"time_{layer}": time[:, layer], f"power_{layer}": power[:, layer]}
        return pd.DataFrame(columns)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write `to_frame` as CSV, whole or not at all."""
        from lcopt.files.spreadsheet import write_csv

        write_csv(self.to_frame(), path)

    def to_c(
        self,
        path: str | os.PathLike[str],
        *,
        name: str | None = None,
        notes: str | Iterable[str] = (),
    ) -> "Header":
        """Write the table as one C99 header, with integers only and no allocation.

        Args:
            path: The file, which is written whole or not at all.
            name: What every identifier begins with. By default it is made from the file's name.
            notes: Text for the header's opening comment.

        Returns:
            A report with the tables' `bytes`, their `rows`, the `loss` of bits against the policy,
            the `units` of the integers in SI, and the rounded `table`, which can be simulated.
        """
        from lcopt.files.c_header import write_header

        return write_header(self, path, name, notes)

    def __repr__(self) -> str:
        rows = sum(rows.level.size for rows in self._rows)
        return f"LookupTable({rows:,} rows, which lose {self.loss:.2%} of the bits)"


def _own(policy: Policy, field: str, given: Any) -> Any:
    """Return what was given, or else the policy's own link or law."""
    if (found := getattr(policy, field, None) if given is None else given) is None:
        raise InputError(f"This policy has no {field} of its own; give the table {field}=.")
    return found
